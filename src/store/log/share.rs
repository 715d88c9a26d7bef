//! References to the logs that are counted for each core, since one is taken for each large value.

use super::Logs;
use crate::store::per_core::PerCore;
use crossbeam_utils::CachePadded;
use nibble_numa::{CoreId, current_core};
use std::sync::Arc;

/// One reference to the logs, with a count of its own. The padding gives that count a line.
pub(super) type Stake = CachePadded<Arc<Logs>>;

/// Keeps the logs, as an `Arc` would.
pub(crate) struct Share {
    stake: Arc<Stake>,
    /// Where it was taken.
    pub core: CoreId,
}

/// While this lives, shares leave the count of the logs themselves alone.
pub(crate) struct Stakes {
    _each: PerCore<Arc<Stake>>,
}

impl Logs {
    /// Called once. The logs cannot own the result, since it owns them.
    pub fn stakes(self: &Arc<Self>) -> Stakes {
        let stakes = PerCore::new(|| Arc::new(Stake::new(self.clone())));
        self.stakes.get_or_init(|| stakes.map(Arc::downgrade));
        Stakes { _each: stakes }
    }

    pub fn share(self: &Arc<Self>) -> Share {
        let core = current_core();
        let stake = self.stakes.get().and_then(|stakes| stakes.of(core).upgrade());
        Share { stake: stake.unwrap_or_else(|| Arc::new(Stake::new(self.clone()))), core }
    }
}

impl std::ops::Deref for Share {
    type Target = Logs;

    fn deref(&self) -> &Logs {
        &self.stake
    }
}

#[cfg(test)]
mod tests {
    use crate::store::{Charge, Progress, Term};
    use crate::{Options, Store};
    use nibble_numa::SocketId;
    use std::sync::Arc;

    #[test]
    fn handles_keep_the_logs_without_touching_their_count() {
        let store = Store::open(Options::new().memory(64 << 20)).unwrap();
        let (logs, progress) = (&store.engine.logs, &mut Progress::default());
        let (count, weak) = (Arc::strong_count(logs), Arc::downgrade(logs));
        let mut draft = store.engine.draft(SocketId(0), 1 << 20, progress).unwrap();
        let charge = Charge::new(logs, 100, Term::Request, progress).unwrap();
        assert_eq!((Arc::strong_count(logs), logs.budget.holders()), (count, 2));

        drop(store);
        draft.fill(b"still mapped").unwrap();
        assert_eq!(draft.bytes(), b"still mapped");
        drop((draft, charge));
        assert!(weak.upgrade().is_none());
    }
}
