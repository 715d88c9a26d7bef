//! The concurrent maps, each at its best: a fast hash, `u64` keys, values inline, room reserved, and
//! one guard for many operations. A read copies the value out, as Nibble's must.

use super::{BATCH, Key};
use foldhash::fast::RandomState;
use std::hint::black_box;

pub const NAMES: [&str; 4] = ["dashmap", "papaya", "scc HashMap", "scc HashIndex"];
/// The last is made for reading. It writes slower than the other of its crate, and by far on hot keys.
pub const WRITABLE: usize = 3;

/// What a turn does with its keys.
#[derive(Clone, Copy)]
pub enum Work {
    Get,
    /// A put where [`is_put`] says so, and otherwise a get.
    Mixed,
    /// Applies [`bump`] to the value.
    Update,
}

/// Chooses half of the positions, in no pattern that a branch predictor would learn.
#[inline(always)]
pub fn is_put(nth: usize) -> bool {
    (nth as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).count_ones().is_multiple_of(2)
}

/// Adds one to the number that a value starts with.
#[inline(always)]
pub fn bump(value: &mut [u8]) {
    let number = value.first_chunk_mut().unwrap();
    *number = (u64::from_le_bytes(*number) + 1).to_le_bytes();
}

/// Runs `work` on the keys of a batch, which starts at position `first`.
#[inline(always)]
pub fn apply(
    (work, first, keys): (Work, usize, &[Key]),
    mut get: impl FnMut(u64),
    mut put: impl FnMut(u64),
    update: impl FnMut(u64),
) {
    let keys = keys.iter().map(|key| u64::from_le_bytes(*key));
    match work {
        Work::Get => keys.for_each(get),
        Work::Mixed => {
            (first..).zip(keys).for_each(|(nth, key)| if is_put(nth) { put(key) } else { get(key) })
        }
        Work::Update => keys.for_each(update),
    }
}

pub struct Maps<const LEN: usize> {
    dashmap: dashmap::DashMap<u64, [u8; LEN], RandomState>,
    papaya: papaya::HashMap<u64, [u8; LEN], RandomState>,
    scc_map: scc::HashMap<u64, [u8; LEN], RandomState>,
    scc_index: scc::HashIndex<u64, [u8; LEN], RandomState>,
    value: [u8; LEN],
}

impl<const LEN: usize> Maps<LEN> {
    pub fn new(keys: u64, value: [u8; LEN]) -> Self {
        let (room, hasher) = (keys as usize, RandomState::default);
        let maps = Self {
            // More shards than the default, so that two threads seldom write the same lock.
            dashmap: dashmap::DashMap::with_capacity_and_hasher_and_shard_amount(
                room,
                hasher(),
                1024,
            ),
            papaya: papaya::HashMap::with_capacity_and_hasher(room, hasher()),
            scc_map: scc::HashMap::with_capacity_and_hasher(room, hasher()),
            scc_index: scc::HashIndex::with_capacity_and_hasher(room, hasher()),
            value,
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (0..keys).for_each(|key| _ = maps.dashmap.insert(key, value));
                (0..keys).for_each(|key| maps.scc_map.insert_sync(key, value).unwrap());
            });
            (0..keys).for_each(|key| _ = maps.papaya.pin().insert(key, value));
            (0..keys).for_each(|key| maps.scc_index.insert_sync(key, value).unwrap());
        });
        maps
    }

    /// Runs a turn on the map with the `nth` of the names.
    pub fn run(&self, nth: usize, work: Work, keys: &[Key]) {
        let batch = [Self::dashmap, Self::papaya, Self::scc_map, Self::scc_index][nth];
        for (first, keys) in (0..).step_by(BATCH).zip(keys.chunks(BATCH)) {
            batch(self, (work, first, keys));
        }
    }

    fn dashmap(&self, batch: (Work, usize, &[Key])) {
        let map = &self.dashmap;
        apply(
            batch,
            |key| keep(*map.get(&key).unwrap()),
            |key| *map.get_mut(&key).unwrap() = self.value,
            |key| bump(&mut *map.get_mut(&key).unwrap()),
        );
    }

    fn papaya(&self, batch: (Work, usize, &[Key])) {
        let map = self.papaya.pin();
        apply(
            batch,
            |key| keep(*map.get(&key).unwrap()),
            |key| _ = map.insert(key, self.value),
            |key| _ = map.update(key, |value| bumped(*value)).unwrap(),
        );
    }

    fn scc_map(&self, batch: (Work, usize, &[Key])) {
        let map = &self.scc_map;
        apply(
            batch,
            |key| map.read_sync(&key, |_, value| keep(*value)).unwrap(),
            |key| map.update_sync(&key, |_, value| *value = self.value).unwrap(),
            |key| map.update_sync(&key, |_, value| bump(value)).unwrap(),
        );
    }

    fn scc_index(&self, batch: (Work, usize, &[Key])) {
        let (map, guard) = (&self.scc_index, scc::Guard::new());
        let never = |_| unreachable!("it is not among the writable maps");
        apply(batch, |key| keep(*map.peek(&key, &guard).unwrap()), never, never);
    }
}

#[inline(always)]
pub fn keep<T>(copy: T) {
    black_box(&copy);
}

#[inline(always)]
fn bumped<const LEN: usize>(mut value: [u8; LEN]) -> [u8; LEN] {
    bump(&mut value);
    value
}
