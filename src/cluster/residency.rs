//! Tracks the slots of which a primary's store may have keys, and decides when those of other shards must
//! be deleted. That purge runs in the background, so it delays neither a rollback nor a move.

use nibble_dpr::{Move, MoveId, Slot};
use nibble_layout::slots::SLOTS;

pub(super) struct Residency {
    /// For each slot, whether the store may have its keys.
    present: Vec<bool>,
    owned: Vec<bool>,
    /// The move of which the store takes keys. Its slots were empty before.
    import: Option<MoveId>,
    /// Rises whenever a purge that is under way is no longer enough.
    round: u64,
    /// The highest commit that may have deletes of a purge.
    purged_in: u64,
    has_strays: bool,
    has_foreign_keys: bool,
}

impl Default for Residency {
    fn default() -> Self {
        let none = vec![false; SLOTS.into()];
        Self {
            present: none.clone(),
            owned: none,
            import: None,
            round: 0,
            purged_in: 0,
            has_strays: false,
            has_foreign_keys: false,
        }
    }
}

impl Residency {
    /// Says that the store may have keys of any slot.
    pub fn suspect_all(&mut self) {
        self.present.fill(true);
    }

    /// Says that the commits above `to` have been undone.
    pub fn note_rollback(&mut self, to: u64) {
        if to < self.purged_in {
            self.suspect_all();
        }
    }

    /// Says that only the keys of `owned` may stay. That ends any import.
    pub fn retain(&mut self, owned: &[Slot]) {
        self.owned.fill(false);
        for slot in owned.iter().map(|slot| usize::from(slot.0)) {
            (self.owned[slot], self.present[slot]) = (true, true);
        }
        (self.import, self.round) = (None, self.round + 1);
        self.has_strays = self.present != self.owned;
        self.has_foreign_keys = self.has_strays;
    }

    /// Begins to take the keys of `incoming`, unless a purge must come first. Returns the move whose keys
    /// may be stored.
    pub fn import(&mut self, incoming: Option<&Move>) -> Option<MoveId> {
        if let Some(Move { id, slots, .. }) =
            incoming.filter(|_| self.import.is_none() && !self.has_strays)
        {
            self.present[slots.start.0.into()..slots.end.0.into()].fill(true);
            (self.import, self.has_foreign_keys) = (Some(*id), true);
        }
        self.import
    }

    pub fn has_foreign_keys(&self) -> bool {
        self.has_foreign_keys
    }

    /// The round of the purge that is due, if one is.
    pub fn due_purge(&self) -> Option<u64> {
        self.has_strays.then_some(self.round)
    }

    /// Says that the purge of `round` has deleted all keys of other shards, in commits up to `newest`.
    pub fn end_purge(&mut self, round: u64, newest: u64) {
        if self.due_purge() == Some(round) {
            self.present.clone_from(&self.owned);
            (self.has_strays, self.has_foreign_keys, self.purged_in) = (false, false, newest);
        }
    }
}
