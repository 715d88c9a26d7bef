//! The locks of several keys at once.
//!
//! They are taken in the order of the hashes, which is that of the homes at any size of the index.
//! No one else waits for a lock while holding one, so there is no deadlock.

use super::bucket::Bucket;
use super::{Frozen, Index, Locked};
use crate::hash::Hash;
use std::collections::HashMap;

/// How many buckets a search for a displacement looks at,
const EFFORT: usize = 1024;
/// and how often it is made while other threads spoil it.
const TRIES: usize = 16;

/// The number of a lock in its set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockId(u32);

/// Why no slot could be set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoSlot {
    /// The partition has no room.
    Crowded,
    /// Other threads were in the way.
    Contended,
}

/// Locks that are given up together.
pub struct LockSet<'a> {
    index: Index<'a>,
    /// One is missing only while it is lent out.
    locks: Vec<Option<Locked<'a>>>,
    /// Filled when first needed.
    by_bucket: HashMap<*const Bucket, usize>,
}

impl<'a> LockSet<'a> {
    /// An empty set, with room for `count` locks.
    pub fn new(index: Index<'a>, count: usize) -> Self {
        Self { index, locks: Vec::with_capacity(count), by_bucket: HashMap::new() }
    }

    /// Locks the key with `hash`, which must be no lower than any before it. Returns `None` if its
    /// partition is frozen, unless that is among `ours`.
    pub fn add(&mut self, hash: Hash, ours: &[Frozen<'_>]) -> Option<LockId> {
        let last = self.locks.last().and_then(Option::as_ref).map(std::slice::from_ref);
        if self.index.own_lock(last.unwrap_or_default(), hash).is_none() {
            let is_ours = ours.len() == self.index.directory().len();
            let lock =
                if is_ours { self.index.peek(hash).lock() } else { self.index.lock(hash)? };
            self.locks.push(Some(lock));
        }
        Some(LockId(self.locks.len() as u32 - 1))
    }

    /// Lends `act` a lock, for the key with `hash`.
    pub fn lend<T>(
        &mut self,
        id: LockId,
        hash: Hash,
        act: impl FnOnce(Locked<'a>) -> (Locked<'a>, T),
    ) -> T {
        let place = &mut self.locks[id.0 as usize];
        let (lock, result) = act(place.take().expect("it is not lent out").reuse(hash));
        *place = Some(lock);
        result
    }

    /// The same for any key of an index that the caller has frozen, in the set or not.
    pub fn lend_frozen(
        &mut self,
        hash: Hash,
        _all: &[Frozen<'_>],
        act: impl FnOnce(Locked<'a>) -> Locked<'a>,
    ) {
        let home = self.index.peek(hash);
        match self.id_of(home.bucket()) {
            Some(id) => self.lend(id, hash, |lock| (act(lock), ())),
            None => drop(act(home.lock())),
        }
    }

    fn id_of(&mut self, bucket: &Bucket) -> Option<LockId> {
        if self.by_bucket.len() < self.locks.len() {
            let buckets = self.locks.iter().flatten().map(|lock| std::ptr::from_ref(lock.bucket()));
            self.by_bucket = buckets.zip(0..).collect();
        }
        self.by_bucket.get(&std::ptr::from_ref(bucket)).map(|&nth| LockId(nth as u32))
    }

    /// Sets a slot aside for a new key, moving other entries if it must. It waits for no lock.
    pub fn set_aside(&mut self, id: LockId, hash: Hash) -> Result<(), NoSlot> {
        for _ in 0..TRIES {
            if self.lend(id, hash, |mut lock| {
                let claimed = lock.set_aside();
                (lock, claimed)
            }) {
                return Ok(());
            }
            // The partition keeps its size, since a freeze has yet to pass through our lock.
            let found = self.index.peek(hash).make_room_with(EFFORT, |home, step| {
                let Some(id) = self.id_of(home.bucket()) else {
                    return home.try_lock().is_some_and(|mut owner| step(&mut owner));
                };
                let owner = self.locks[id.0 as usize].as_mut().expect("it is not lent out");
                owner.home = home;
                step(owner)
            });
            found.then_some(()).ok_or(NoSlot::Crowded)?;
        }
        Err(NoSlot::Contended)
    }

    /// Frees a slot that was set aside.
    pub fn give_up(&mut self, id: LockId, hash: Hash) {
        self.lend(id, hash, |mut lock| {
            lock.remove(lock.vacancy().expect("one was set aside"));
            (lock, ())
        });
    }
}
