//! The commonest write, with no `Entry`: a short value over one of the same length, and neither expires.

use crate::disk;
use crate::store::counters::{Count, Counters};
use crate::store::durable::Durable;
use crate::store::log::Logs;
use nibble_compactor::Guard;
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Order, Probe, Sighting};
use nibble_layout::record::{Meta, Record};

/// Returns false, with nothing changed, in any other case. The store must have no pools, and
/// `sighting` must have been current under `guard`.
#[inline(always)]
pub fn overwrite(
    logs: &Logs,
    guard: &Guard<'_, Counters>,
    sighting: &Sighting<'_>,
    pair: (&[u8], &[u8]),
) -> bool {
    admits(logs, pair.1)
        && sighting.change_in_place(
            logs.memory.image().index(),
            #[inline(always)]
            // SAFETY: the home is locked, and has an entry for `at`.
            |at, order| unsafe { write(logs, guard, (sighting.hash(), at, order), pair) },
        )
}

/// The same for the record at `at`, if nothing has changed since `probe` found it.
#[inline(always)]
pub fn overwrite_found(
    logs: &Logs,
    guard: &Guard<'_, Counters>,
    (at, probe): (Offset, &Probe<'_>),
    pair: (&[u8], &[u8]),
) -> bool {
    admits(logs, pair.1)
        && probe.change_if_holds(
            #[inline(always)]
            // SAFETY: the home is locked, and is as it was when it had an entry for `at`.
            |order| unsafe { write(logs, guard, (probe.hash(), at, order), pair) },
        )
}

#[inline(always)]
fn admits(logs: &Logs, value: &[u8]) -> bool {
    logs.durable.as_ref().is_none_or(|durable| durable.gate.is_open_for(value.len()))
}

/// # Safety
/// The caller must hold the key's lock, and the index must lead to `at`.
#[inline(always)]
unsafe fn write(
    logs: &Logs,
    guard: &Guard<'_, Counters>,
    (hash, at, order): (Hash, Offset, Order),
    (key, value): (&[u8], &[u8]),
) -> bool {
    let (image, log) = (logs.memory.image(), logs.memory.image().log());
    let Some(room) = Record::plain_room(log, at, key, value.len()) else { return false };
    if logs.holds(logs.plan.segment_of(at)).is_held() {
        return false;
    }
    // SAFETY: we hold the key's lock, no pin is on the segment, and the value fits the room.
    unsafe { log.write(room, value) };
    image.recency().mark(at);
    logs.tokens.revoke(hash, &logs.dram);
    if let Some(durable) = &logs.durable {
        note(durable, guard.local(), hash, order, key, value);
    }
    guard.local().add(Count::InPlace, 1);
    guard.local().add(Count::Writes, 1);
    true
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
