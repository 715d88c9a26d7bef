//! Memory outside the logs and the index that counts against the budget: rings and buffers.

use super::{Halt, Need, Progress};
use crate::store::log::Logs;
use std::sync::Arc;

/// A part of the budget, given back when dropped. The first charges come out of a headroom that data
/// cannot use, so that a full store can still be reached.
pub(crate) struct Charge {
    logs: Arc<Logs>,
    bytes: u64,
    brief: bool,
}

/// The part of the headroom that only brief charges may use, so that connections cannot take it all.
const BRIEF_ONLY: u64 = 256 << 10;

impl Charge {
    /// Takes `bytes` for as long as a connection lasts, or waits for them.
    pub fn lasting(logs: &Arc<Logs>, bytes: usize, progress: &mut Progress) -> Result<Self, Halt> {
        progress.obtain(&logs.budget, Need::bytes(bytes), |charge| {
            Ok(Self::take(logs, bytes, false, charge))
        })
    }

    /// The same, if data has no need of them soon.
    pub fn if_spare(logs: &Arc<Logs>, bytes: usize) -> Option<Self> {
        (logs.budget.available() >= logs.plan.low_water() / 2).then_some(())?;
        Self::take(logs, bytes, false, &|bytes| logs.budget.charge(bytes, None))
    }

    /// Takes `bytes` for one request, or waits for them.
    pub fn brief(logs: &Arc<Logs>, bytes: usize, progress: &mut Progress) -> Result<Self, Halt> {
        progress.obtain(&logs.budget, Need::bytes(bytes), |charge| {
            Ok(Self::take(logs, bytes, true, charge))
        })
    }

    /// How much of a `total` of brief or lasting charges comes out of the budget.
    fn beyond_headroom(logs: &Logs, brief: bool, total: u64) -> u64 {
        let for_brief = BRIEF_ONLY.min(logs.headroom);
        total.saturating_sub(if brief { for_brief } else { logs.headroom - for_brief })
    }

    fn take(
        logs: &Arc<Logs>,
        bytes: usize,
        brief: bool,
        charge: &dyn Fn(u64) -> bool,
    ) -> Option<Self> {
        let (mut total, bytes) = (logs.overhead(brief), bytes as u64);
        let more = Self::beyond_headroom(logs, brief, *total + bytes)
            - Self::beyond_headroom(logs, brief, *total);
        (more == 0 || charge(more)).then_some(())?;
        *total += bytes;
        drop(total);
        logs.make_resident_fit();
        Some(Self { logs: logs.clone(), bytes, brief })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut total = self.logs.overhead(self.brief);
        let before = Self::beyond_headroom(&self.logs, self.brief, *total);
        *total -= self.bytes;
        self.logs.budget.release(before - Self::beyond_headroom(&self.logs, self.brief, *total));
    }
}
