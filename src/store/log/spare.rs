//! Free segments that a transaction takes beforehand, so that it cannot run out of room halfway.

use super::{Logs, Share};
use nibble_compactor::SegmentId;
use nibble_layout::error::Result;
use nibble_numa::SocketId;
use std::sync::Arc;

/// Those that are not used go back when this is dropped.
#[derive(Default)]
pub(crate) struct Spare {
    logs: Option<Share>,
    segments: Vec<SegmentId>,
}

impl Spare {
    /// Takes `count` segments, which the caller has charged. Pools may give fewer, if their room is
    /// not in one piece. What is not taken is released.
    pub fn new(logs: &Arc<Logs>, socket: SocketId, count: usize) -> Result<Self> {
        let mut spare = Self { logs: Some(logs.holder()), segments: Vec::new() };
        let taken = (0..count).map_while(|_| logs.take_segment(socket)).try_for_each(
            |(segment, resident)| {
                spare.segments.push(segment);
                if resident { Ok(()) } else { logs.commit_segment(segment) }
            },
        );
        logs.budget.release(((count - spare.len()) * logs.plan.segment) as u64);
        taken.map(|()| spare)
    }

    pub fn len(&self) -> usize {
        self.segments.len()
    }

    /// Hands over `count` of them, if there are that many.
    pub(super) fn take(&mut self, count: usize) -> Option<Vec<SegmentId>> {
        (count <= self.len()).then(|| self.segments.drain(..count).collect())
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        if let Some(logs) = &self.logs {
            self.segments.drain(..).for_each(|segment| logs.return_segment(segment));
            logs.budget.remove_holder(logs.core);
        }
    }
}
