//! The sizes that a store derives from its budget and the machine.
//!
//! ```text
//! log space: | segments of socket 0 | of socket 1 | ... | extents of socket 0 | of socket 1 | ...
//! or:        | pool 0 | pool 1 | ...
//! ```

use super::Options;
use super::site::{self, Site};
use crate::pool::{CHECK, FIRST_RECORD, Geometry, Pools};
use nibble_compactor::SegmentId;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::index::{Bucket, Grid};
use nibble_layout::limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
use nibble_layout::{HUGE_PAGE, Offset};
use nibble_numa::{SocketId, Topology, page_size};
use std::ops::Range;

const _: () = assert!(HUGE_PAGE == nibble_numa::HUGE_PAGE);

const MIN_BUDGET: u64 = 16 << 20;
const MAX_BUDGET: u64 = 64 << 40;
const MAX_DISK: u64 = 1 << 50;
/// Segments of each socket beyond its share, so that its compactor always finds one.
const EXTRA_SEGMENTS: usize = 4;

/// Open heads are half empty on average, so together they get one part in this many of the budget.
const HEADS_SHARE: usize = 32;

/// The journals of a new pool. One is for its compactor, and each other allows one head.
const JOURNALS: usize = 64;

/// The sizes. They never change while the store is open.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// All the memory that the store may hold.
    pub budget: u64,
    /// What the logs draw on: the same, or all pools.
    pub log_budget: u64,
    /// Whether records leave memory to make room: for good, or for the disk.
    pub evicts: bool,
    pub page: usize,
    pub segment: usize,
    /// Where the records of a segment start.
    pub first_record: usize,
    /// What a record takes beyond its size, before it is rounded down to `align`.
    overhead: usize,
    align: usize,
    /// Longer values get an extent.
    pub inline_max: usize,
    pub key_max: usize,
    pub sites: Vec<Site>,
    /// The part of the log budget that each socket holds before it spills.
    pub capacities: Vec<u64>,
    /// How many heads each socket has for its writers.
    pub heads: Vec<usize>,
    pub segments_per_socket: usize,
    pub extent_space: usize,
    pub grid: Grid,
}

/// The part of a plan that depends on where the logs lie.
struct Space {
    sites: Vec<Site>,
    capacities: Vec<u64>,
    log_budget: u64,
    segment: usize,
    segment_space: usize,
    extent_space: usize,
}

impl Space {
    fn in_memory(options: &Options, topology: &Topology) -> Self {
        let (budget, tuning, sockets) = (options.budget(), &options.tuning, topology.sockets());
        // Small enough for each core to have a head, as long as that leaves them huge pages.
        let cores: usize = sockets.iter().map(|socket| socket.cores.len()).sum();
        let most = 1 << (budget as usize / HEADS_SHARE / cores).max(HUGE_PAGE).ilog2();
        let segment =
            tuning.segment.unwrap_or(segment_size(budget as usize, sockets.len()).min(most));
        // A socket may hold most of its node, or an even share if the nodes are too small for that.
        let share = budget.div_ceil(sockets.len() as u64);
        let usable = |memory: u64| tuning.socket_bytes.unwrap_or(memory / 8 * 7).min(budget);
        let roomy = sockets.iter().map(|socket| usable(socket.memory)).sum::<u64>() >= budget;
        let capacities: Vec<_> =
            sockets.iter().map(|s| usable(s.memory).max(if roomy { 0 } else { share })).collect();
        let largest = capacities.iter().copied().max().unwrap_or(budget) as usize;
        let extent_space = 2 * largest.max(MAX_VALUE_LEN.min(budget as usize));
        Self {
            sites: site::of_sockets(topology),
            capacities,
            log_budget: budget,
            segment,
            segment_space: (largest + EXTRA_SEGMENTS * segment)
                .next_multiple_of(segment.max(HUGE_PAGE)),
            extent_space: tuning.extent_space.unwrap_or(extent_space.next_multiple_of(HUGE_PAGE)),
        }
    }

    /// Each pool comes as its node and its size.
    fn in_pools(pools: &[(Option<usize>, usize)], geometry: Geometry, topology: &Topology) -> Self {
        let (segment, largest) =
            (geometry.segment, pools.iter().map(|pool| pool.1).max().unwrap_or(0));
        let capacities: Vec<_> =
            pools.iter().map(|pool| (pool.1 - geometry.first_extent()) as u64).collect();
        Self {
            sites: site::of_pools(topology, &Vec::from_iter(pools.iter().map(|pool| pool.0))),
            // With this much held back, some one pool has room for each segment that is paid for.
            log_budget: capacities.iter().sum::<u64>() - ((capacities.len() - 1) * segment) as u64,
            capacities,
            segment,
            segment_space: geometry.stride(largest),
            extent_space: 0,
        }
    }
}

impl Plan {
    /// Refuses settings that cannot work, before anything is made.
    pub fn check(options: &Options) -> Result<()> {
        let (budget, least) =
            (options.budget(), if options.tuning.segment.is_some() { 0 } else { MIN_BUDGET });
        let has_disk_flags = options.disk.is_some()
            || options.commit_interval.is_some()
            || options.durability != super::Durability::Async
            || !options.keep_commits.is_zero();
        let message = match options.pool_bytes() {
            _ if !(least..=MAX_BUDGET).contains(&budget) => {
                format!("the memory budget is {budget} bytes, and must be from 16 MiB to 64 TiB")
            }
            _ if options.has_data_dir() && !options.pools.is_empty() => {
                "--data-dir and --pmem exclude each other; choose one".into()
            }
            _ if !options.has_data_dir() && has_disk_flags => {
                "--disk, --durability, --commit-interval and --keep-commits need --data-dir".into()
            }
            _ if options.disk.is_some_and(|disk| !(least..=MAX_DISK).contains(&disk)) => {
                "--disk must be from 16 MiB to 1 PiB".into()
            }
            _ if options
                .commit_interval
                .is_some_and(|time| !(1..=3_600_000).contains(&time.as_millis())) =>
            {
                "--commit-interval must be from 1 ms to an hour".into()
            }
            _ if options.keep_commits.as_secs() > 366 * 86_400 => {
                "--keep-commits can be a year at most".into()
            }
            _ if options.pools.is_empty() && options.pool_size.is_some() => {
                "--pmem-size needs --pmem".into()
            }
            size if size < least
                || size.saturating_mul(options.pools.len() as u64) > MAX_BUDGET =>
            {
                format!(
                    "a pool would have {size} bytes; each needs 16 MiB, and all may have 64 TiB"
                )
            }
            _ => return Ok(()),
        };
        Err(Error::new(ErrorKind::InvalidInput, message))
    }

    /// What new pools get.
    pub fn geometry(options: &Options) -> Geometry {
        let (count, tuning) = (options.pools.len(), &options.tuning);
        let total = options.pool_bytes() as usize * count;
        Geometry {
            segment: tuning.segment.unwrap_or(segment_size(total, count)),
            // An entry of the index has 40 bits. This leaves room to grow fourfold.
            align: ((4 * total) >> 40)
                .max(1 << tuning.shift.unwrap_or(0))
                .next_power_of_two()
                .clamp(CHECK, FIRST_RECORD),
            journals: if tuning.segment.is_some() { 4 } else { JOURNALS },
        }
    }

    pub fn new(options: &Options, topology: &Topology, pools: Option<&Pools>) -> Self {
        let members = pools.iter().flat_map(|pools| &pools.members);
        let members: Vec<_> = members.map(|pool| (pool.node, pool.range.len())).collect();
        Self::with(options, topology, pools.map(|pools| pools.geometry), &members)
    }

    /// The plan that a new store would get, given the node of each pool.
    pub fn foresee(options: &Options, topology: &Topology, nodes: &[Option<usize>]) -> Self {
        let members: Vec<_> =
            nodes.iter().map(|&node| (node, options.pool_bytes() as usize)).collect();
        Self::with(
            options,
            topology,
            (!nodes.is_empty()).then(|| Self::geometry(options)),
            &members,
        )
    }

    fn with(
        options: &Options,
        topology: &Topology,
        geometry: Option<Geometry>,
        pools: &[(Option<usize>, usize)],
    ) -> Self {
        let (budget, tuning, page) = (options.budget(), &options.tuning, page_size());
        let Space { sites, capacities, log_budget, segment, segment_space, extent_space } =
            match geometry {
                Some(geometry) => Space::in_pools(pools, geometry, topology),
                None => Space::in_memory(options, topology),
            };
        assert!(segment.is_power_of_two());

        let most_heads = geometry.map_or(usize::MAX, |geometry| geometry.journals - 1);
        let heads_each =
            (log_budget as usize / HEADS_SHARE / segment / sites.len()).min(most_heads);
        // The highest place is never a record's: it marks a slot that is set aside.
        let place_bits = (segment_space * sites.len() + 1).next_power_of_two().ilog2();

        // Many partitions keep each rebuild short, and few keep them evenly filled. An odd count
        // spreads the buckets of one over the sets of the cache.
        let partitions =
            if budget >= 128 << 30 { 4093 } else { (budget as usize >> 20).clamp(127, 2039) };
        let tables = topology.sockets().len();
        // Recovery may overdraw the budget a little, so that a store that was full can start again.
        let index_space = (budget + geometry.map_or(0, |_| budget / 4)) as usize;
        let grid = Grid {
            tables,
            columns: tuning.columns.unwrap_or((partitions / tables) | 1),
            table_buckets: index_space.div_ceil(tables).next_multiple_of(HUGE_PAGE)
                / size_of::<Bucket>(),
            shift: tuning.shift.unwrap_or(place_bits.saturating_sub(40)),
        };
        let align = geometry.map_or(1 << grid.shift, |geometry| geometry.align);
        assert!(align >= 1 << grid.shift);
        Self {
            budget,
            log_budget,
            evicts: options.evict || options.has_data_dir(),
            page,
            segment,
            first_record: geometry.map_or(0, |_| FIRST_RECORD),
            overhead: geometry.map_or(0, |_| CHECK) + align - 1,
            align,
            // Where the room lost at the end of a segment equals that lost by rounding to pages.
            inline_max: (1 << ((segment * page).ilog2() / 2)).min(segment / 8),
            key_max: MAX_KEY_LEN.min(segment / 2),
            heads: sites.iter().map(|site| site.cores.len().min(heads_each).max(1)).collect(),
            sites,
            capacities,
            segments_per_socket: segment_space / segment,
            extent_space,
            grid,
        }
    }

    pub fn sockets(&self) -> impl Iterator<Item = SocketId> + use<> {
        (0..self.capacities.len()).map(SocketId)
    }

    /// The number of segments of all sockets.
    pub fn segments(&self) -> usize {
        self.segments_per_socket * self.capacities.len()
    }

    /// Where the segments of `socket` lie in the log space.
    pub fn segment_range(&self, socket: SocketId) -> Range<usize> {
        let len = self.segments_per_socket * self.segment;
        socket.0 * len..(socket.0 + 1) * len
    }

    /// Where the extents of `socket` lie in the log space.
    pub fn extent_range(&self, socket: SocketId) -> Range<usize> {
        let start = self.segments() * self.segment + socket.0 * self.extent_space;
        start..start + self.extent_space
    }

    pub fn log_len(&self) -> usize {
        self.extent_range(SocketId(self.capacities.len())).start
    }

    /// The socket whose segment or extent holds `at`.
    pub fn socket_of(&self, at: Offset) -> SocketId {
        SocketId(match (at.0 as usize).checked_sub(self.segments() * self.segment) {
            Some(into_extents) => into_extents / self.extent_space,
            None => self.segment_of(at).0 / self.segments_per_socket,
        })
    }

    #[inline(always)]
    pub fn segment_of(&self, at: Offset) -> SegmentId {
        SegmentId(at.0 as usize >> self.segment.trailing_zeros())
    }

    #[inline(always)]
    pub fn start_of(&self, segment: SegmentId) -> Offset {
        Offset((segment.0 * self.segment) as u64)
    }

    /// The bytes from one record of `size` bytes to the next.
    #[inline(always)]
    pub fn span(&self, size: usize) -> usize {
        (size + self.overhead) & !(self.align - 1)
    }

    /// With less than this left of the log budget, compactors work ahead of the writers.
    pub fn low_water(&self) -> u64 {
        (self.segment * (1 + self.heads.iter().sum::<usize>().min(8))) as u64
            + self.log_budget / 512
    }
}

/// Small segments waste little in open heads and reserves. Large ones get huge pages, and keep the
/// usage table short.
fn segment_size(budget: usize, sockets: usize) -> usize {
    let wanted = if budget >= 256 << 20 {
        (budget / 1024).max(HUGE_PAGE)
    } else {
        (budget / 256).max(256 << 10)
    };
    1 << wanted.min(budget / sockets / 64).clamp(128 << 10, 32 << 20).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_240_cores_has_a_head_from_15_gib() {
        let topology = Topology::synthetic("numa:16 pu:15").unwrap();
        for gib in [15, 16, 33, 64, 200, 4096] {
            assert_eq!(
                Plan::new(&Options::new().memory(gib << 30), &topology, None).heads,
                [15; 16]
            );
        }
    }

    #[test]
    fn every_budget_and_socket_count_leaves_most_of_the_budget_to_data() {
        for machine in ["numa:1 pu:2", "numa:3 pu:4", "numa:16 pu:15"] {
            let topology = Topology::synthetic(machine).unwrap();
            for budget in [64 << 20, 256 << 20, 1000 << 20, 1 << 40, 12 << 40] {
                let plan = Plan::new(&Options::new().memory(budget), &topology, None);
                let open = plan.heads.iter().map(|heads| (heads + 2) * plan.segment).sum::<usize>();
                assert!(open as u64 <= budget / 10, "{plan:?}");
                assert!(plan.capacities.iter().sum::<u64>() >= budget);
                assert!((plan.segments() * plan.segment) >> plan.grid.shift <= 1 << 40);
                assert!(
                    plan.key_max == MAX_KEY_LEN
                        && MAX_KEY_LEN + plan.inline_max + 100 < plan.segment
                );
            }
        }
    }
}
