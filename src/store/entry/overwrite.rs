//! The commonest write, with no `Entry`: a short value over one of the same length, and neither expires.

use crate::disk;
use crate::store::counters::{Count, Counters};
use crate::store::durable::Durable;
use crate::store::log::Logs;
use nibble_compactor::Guard;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Order, Sighting};
use nibble_layout::record::{Meta, Record};

/// Returns false, with nothing changed, in any other case, or if the write would not get the order
/// `expected`. The store must have no pools, and `sighting` must have been current under `guard`.
#[inline(always)]
pub fn overwrite(
    logs: &Logs,
    guard: &Guard<'_, Counters>,
    sighting: &Sighting<'_>,
    (key, value): (&[u8], &[u8]),
    expected: Option<Order>,
) -> bool {
    let (image, log) = (logs.memory.image(), logs.memory.image().log());
    if logs.durable.as_ref().is_some_and(|durable| !durable.gate.is_open_for(value.len())) {
        return false;
    }
    sighting.change_in_place(
        image.index(),
        #[inline(always)]
        |at, order| {
            let Some(room) = Record::plain_room(log, at, key, value.len()) else { return false };
            if expected.is_some_and(|expected| expected != order)
                || logs.holds(logs.plan.segment_of(at)).is_held()
            {
                return false;
            }
            // SAFETY: we hold the key's lock, no pin is on the segment, and the value fits the room.
            unsafe { log.write(room, value) };
            image.recency().mark(at);
            logs.tokens.revoke(sighting.hash(), &logs.dram);
            if let Some(durable) = &logs.durable {
                note(durable, guard.local(), sighting.hash(), order, key, value);
            }
            guard.local().add(Count::InPlace, 1);
            guard.local().add(Count::Writes, 1);
            true
        },
    )
}

/// Notes the value for its commit. The caller holds the key's lock.
#[inline(never)]
fn note(durable: &Durable, local: &Counters, hash: Hash, order: Order, key: &[u8], value: &[u8]) {
    durable.pen(&local.notebook, false).write(
        hash,
        order,
        disk::Entry::new(key, value, Meta::NONE),
    );
}
