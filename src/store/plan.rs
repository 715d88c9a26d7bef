//! The sizes that a store derives from its budget and the machine.
//!
//! ```text
//! log space: | segments of socket 0 | of socket 1 | ... | extents of socket 0 | of socket 1 | ...
//! ```

use super::Options;
use nibble_compactor::SegmentId;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::index::{Bucket, Grid};
use nibble_layout::limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
use nibble_layout::{HUGE_PAGE, Offset};
use nibble_numa::{SocketId, Topology, page_size};
use std::ops::Range;

const MIN_BUDGET: u64 = 16 << 20;
const MAX_BUDGET: u64 = 64 << 40;
/// Segments of each socket beyond its share, so that its compactor always finds one.
const EXTRA_SEGMENTS: usize = 4;

/// The sizes. They never change while the store is open.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub budget: u64,
    pub evicts: bool,
    pub page: usize,
    pub segment: usize,
    /// Longer values get an extent.
    pub inline_max: usize,
    pub key_max: usize,
    /// The part of the budget that each socket holds before it spills.
    pub capacities: Vec<u64>,
    /// How many heads each socket has for its writers.
    pub heads: Vec<usize>,
    pub segments_per_socket: usize,
    pub extent_space: usize,
    pub grid: Grid,
}

impl Plan {
    pub fn new(options: &Options, topology: &Topology) -> Result<Self> {
        let (budget, tuning) = (options.budget(), &options.tuning);
        let least = if tuning.segment.is_some() { 0 } else { MIN_BUDGET };
        if !(least..=MAX_BUDGET).contains(&budget) {
            let message =
                format!("the memory budget is {budget} bytes, and must be from 16 MiB to 64 TiB");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let (sockets, page) = (topology.sockets(), page_size());
        let segment = tuning.segment.unwrap_or(segment_size(budget as usize, sockets.len()));
        assert!(segment.is_power_of_two() && segment >= page);

        // A socket may hold most of its node, or an even share if the nodes are too small for that.
        let share = budget.div_ceil(sockets.len() as u64);
        let usable = |memory: u64| tuning.socket_bytes.unwrap_or(memory / 8 * 7).min(budget);
        let roomy = sockets.iter().map(|socket| usable(socket.memory)).sum::<u64>() >= budget;
        let capacities: Vec<_> =
            sockets.iter().map(|s| usable(s.memory).max(if roomy { 0 } else { share })).collect();
        let largest = capacities.iter().copied().max().unwrap_or(budget) as usize;

        // Open heads are half empty on average, so together they get a small part of the budget.
        let heads_each = (budget as usize / 32 / segment / sockets.len()).max(1);
        let segment_space =
            (largest + EXTRA_SEGMENTS * segment).next_multiple_of(segment.max(HUGE_PAGE));
        let extent_space = 2 * largest.max(MAX_VALUE_LEN.min(budget as usize));
        let place_bits = (segment_space * sockets.len()).next_power_of_two().ilog2();

        // Many partitions keep each rebuild short, and few keep them evenly filled. An odd count
        // spreads the buckets of one over the sets of the cache.
        let partitions =
            if budget >= 128 << 30 { 4093 } else { (budget as usize >> 20).clamp(127, 2039) };
        let columns = tuning.columns.unwrap_or((partitions / sockets.len()) | 1);
        let grid = Grid {
            tables: sockets.len(),
            columns,
            table_buckets: (share as usize).next_multiple_of(HUGE_PAGE) / size_of::<Bucket>(),
            shift: tuning.shift.unwrap_or(place_bits.saturating_sub(40)),
        };
        Ok(Self {
            budget,
            evicts: options.evict,
            page,
            segment,
            // Where the room lost at the end of a segment equals that lost by rounding to pages.
            inline_max: (1 << ((segment * page).ilog2() / 2)).min(segment / 8),
            key_max: MAX_KEY_LEN.min(segment / 2),
            capacities,
            heads: sockets.iter().map(|socket| socket.cores.len().min(heads_each)).collect(),
            segments_per_socket: segment_space / segment,
            extent_space: tuning.extent_space.unwrap_or(extent_space.next_multiple_of(HUGE_PAGE)),
            grid,
        })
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
        let mask = (1 << self.grid.shift) - 1;
        (size + mask) & !mask
    }

    /// With less than this left of the budget, compactors work ahead of the writers.
    pub fn low_water(&self) -> u64 {
        (self.segment * (1 + self.heads.iter().sum::<usize>().min(8))) as u64 + self.budget / 512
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
    fn every_budget_and_socket_count_leaves_most_of_the_budget_to_data() {
        for machine in ["numa:1 pu:2", "numa:3 pu:4", "numa:16 pu:15"] {
            let topology = Topology::synthetic(machine).unwrap();
            for budget in [64 << 20, 256 << 20, 1000 << 20, 1 << 40, 12 << 40] {
                let plan = Plan::new(&Options::new().memory(budget), &topology).unwrap();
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
