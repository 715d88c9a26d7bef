//! Maps the shared pages in which native clients count their reads and round trips.

use nibble_layout::counters::{CPUS, ClientCounters, Counts, TRIP_BUCKETS};
use nibble_layout::error::{Error, Result};
use nibble_layout::stats::Stats;
use nibble_numa::{Region, Topology};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The shared memory that holds the client counters, one set for each CPU.
pub(crate) struct CounterPages {
    pub region: Region,
    /// How many sets to read. Reading those of CPUs that do not exist would allocate their pages.
    cpus: usize,
}

impl CounterPages {
    pub fn new(topology: &Topology) -> Result<Self> {
        let region = Region::new("nibble-tally", size_of::<ClientCounters>())
            .map_err(|cause| Error::os("map the clients' counters", cause))?;
        let highest =
            topology.nodes().iter().flat_map(|node| &node.cores).map(|core| core.0 + 1).max();
        let configured =
            nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_CONF).ok().flatten();
        Ok(Self {
            region,
            cpus: highest.max(configured.map(|count| count as usize)).unwrap_or(CPUS).min(CPUS),
        })
    }

    pub fn add_to(&self, stats: &mut Stats, has_front_cache: bool) {
        // SAFETY: the region is large enough and lives as long as `self`, and any bits are valid.
        let counters: &ClientCounters = unsafe { self.region.memory().cast().as_ref() };
        let sum = |count: &dyn Fn(&Counts) -> &AtomicU64| {
            counters.0[..self.cpus]
                .iter()
                .fold(0u64, |sum, counts| sum.wrapping_add(count(counts).load(Relaxed)))
        };
        stats.add("direct_reads", sum(&|counts| &counts.reads));
        stats.add("direct_misses", sum(&|counts| &counts.misses));
        if has_front_cache {
            stats.add("front_cache_direct_hits", sum(&|counts| &counts.copy_reads));
        }
        stats.add("ring_latency_nanos", sum(&|counts| &counts.trip_nanos));
        for bucket in 0..TRIP_BUCKETS {
            stats.add(format!("ring_latency_bucket{bucket}"), sum(&|counts| &counts.trips[bucket]));
        }
    }
}
