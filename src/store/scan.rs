//! Scanning. A cursor is a hash, or with a data directory a rank. So it means the same however the
//! index grows or moves its entries, and whichever keys are in memory.

use super::Engine;
use super::durable::Filter;
use super::space::{Halt, Progress};
use crate::disk::{LANES, Rank};
use nibble_layout::hash::Hash;
use nibble_layout::record::Record;
use nibble_layout::sync::Backoff;
use nibble_layout::wire::page::{Cursor, Page};
use std::sync::atomic::Ordering::SeqCst;

/// A page ends once its keys have about this many bytes,
const PAGE_BYTES: usize = 8 << 10;
/// or after this many buckets.
const PAGE_HOMES: usize = 512;
/// With a data directory, a walk does not stop within a stretch before this many bytes.
const LEAST_BYTES: usize = 1 << 10;

impl Engine {
    /// The next keys that start with `prefix`, in the order of their positions.
    pub fn scan(
        &self,
        cursor: Cursor,
        prefix: &[u8],
        progress: &mut Progress,
    ) -> Result<Page, Halt> {
        let (mut page, mut bytes, from) = (Page::default(), 0, cursor.into());
        let visit = |key: &[u8]| {
            if key.starts_with(prefix) {
                bytes += 4 + key.len();
                page.keys.push(key.to_vec());
            }
            bytes < PAGE_BYTES
        };
        let next = match self.if_whole(|| self.walk(from, PAGE_HOMES, visit)) {
            Some(next) => next,
            None => {
                let prefix = prefix.to_vec();
                let is_wanted = Box::new(move |key: &[u8]| key.starts_with(&prefix));
                let listing = self.list(
                    || Filter {
                        from,
                        keys: 8 * PAGE_HOMES,
                        bytes: PAGE_BYTES,
                        wraps: false,
                        is_wanted,
                    },
                    progress,
                )?;
                page.keys = listing.keys().map(<[u8]>::to_vec).collect();
                listing.next
            }
        };
        page.next = next.map(Cursor::from);
        Ok(page)
    }

    /// What `look` finds, if all keys were in memory throughout.
    pub fn if_whole<T>(&self, look: impl FnOnce() -> T) -> Option<T> {
        let cold = || self.image().cold().load(SeqCst);
        let before = cold();
        (before % 2 == 0).then(look).filter(|_| cold() == before)
    }

    /// Where a key with `hash` comes in a scan.
    pub fn position_of(&self, hash: Hash) -> u64 {
        if self.logs.durable.is_some() { Rank::of(hash).0 } else { hash.0 }
    }

    /// Visits the keys in memory in the order of their positions, until `visit` returns false or
    /// about `most_homes` buckets are done. Returns where to go on. The caller must not be pinned,
    /// and `visit` must not wait.
    pub fn walk(
        &self,
        from: u64,
        most_homes: usize,
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> Option<u64> {
        if self.logs.durable.is_none() {
            return self.walk_hashes(Hash(from), most_homes, visit).map(|next| next.0);
        }
        // A stretch costs the same however few of its keys are taken, so more are than were asked for.
        let next = self.with_stretch(
            Rank(from),
            (most_homes as u64 / LANES).clamp(1, 4),
            |keys, until| {
                let (mut wants_more, mut last, mut bytes) = (true, None, 0);
                for &(rank, key, _) in keys.iter().filter(|(.., is_live)| *is_live) {
                    if !wants_more && bytes >= LEAST_BYTES && last != Some(rank) {
                        return Some(rank);
                    }
                    (last, wants_more, bytes) =
                        (Some(rank), visit(key) && wants_more, bytes + 4 + key.len());
                }
                until
            },
        );
        next.map(|next| next.0)
    }

    fn walk_hashes(
        &self,
        mut from: Hash,
        most_homes: usize,
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> Option<Hash> {
        let (image, log, index) = (self.image(), self.image().log(), self.image().index());
        let (mut backoff, mut records, mut keys) = (Backoff::default(), Vec::new(), Vec::new());
        let mut wants_more = true;
        let mut homes = 0;
        while homes < most_homes {
            let guard = self.logs.epochs.pin();
            let Some(lock) = index.lock(from) else {
                drop(guard);
                if homes > 0 {
                    break;
                }
                backoff.wait();
                continue;
            };
            homes += 1;
            let next = index.next_home(from, &lock);
            next.inspect(|&next| index.sight(next).bucket().prefetch());
            lock.for_each(|at| {
                log.prefetch(at);
                records.push(at);
            });
            for at in records.drain(..) {
                let record = Record::read(log, at).expect("an entry points to a record");
                // SAFETY: a key never changes, and its segment outlasts the epoch that is pinned.
                let key = unsafe { record.key_bytes(log) };
                if record.expiry(log).is_some_and(|expiry| !expiry.has_passed()) {
                    keys.push((image.hash(key), key));
                }
            }
            drop(lock);
            keys.sort_unstable_by_key(|&(hash, _)| hash);
            let mut last = None;
            for (hash, key) in keys.drain(..).filter(|&(hash, _)| hash >= from) {
                if !wants_more && last != Some(hash) {
                    return Some(hash);
                }
                (last, wants_more) = (Some(hash), visit(key) && wants_more);
            }
            from = next?;
        }
        Some(from)
    }
}
