//! Scanning. A cursor is a hash, so it means the same however the index grows or moves its entries.

use super::Engine;
use super::durable::Filter;
use super::space::{Halt, Progress};
use nibble_layout::hash::Hash;
use nibble_layout::record::Record;
use nibble_layout::sync::Backoff;
use nibble_layout::wire::page::{Cursor, Page};
use std::sync::atomic::Ordering::SeqCst;

/// A page ends once its keys have about this many bytes,
const PAGE_BYTES: usize = 8 << 10;
/// or after this many buckets.
const PAGE_HOMES: usize = 512;

impl Engine {
    /// The next keys that start with `prefix`, in the order of their hashes.
    pub fn scan(
        &self,
        cursor: Cursor,
        prefix: &[u8],
        progress: &mut Progress,
    ) -> Result<Page, Halt> {
        let (mut page, mut bytes, from) = (Page::default(), 0, Hash(cursor.into()));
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
        page.next = next.map(|next| next.0.into());
        Ok(page)
    }

    /// What `look` finds, if all keys were in memory throughout.
    pub fn if_whole<T>(&self, look: impl FnOnce() -> T) -> Option<T> {
        let cold = || self.image().cold().load(SeqCst);
        let before = cold();
        (before % 2 == 0).then(look).filter(|_| cold() == before)
    }

    /// Visits the keys in memory in the order of their hashes, until `visit` returns false or
    /// `most_homes` buckets are done.
    /// Returns where to go on. The caller must not be pinned, and `visit` must not wait.
    pub fn walk(
        &self,
        from: Hash,
        most_homes: usize,
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> Option<Hash> {
        self.walk_records(from, most_homes, |_, key, is_live| !is_live || visit(key))
    }

    /// The same with the keys that have a record and are not live.
    pub(super) fn walk_records(
        &self,
        mut from: Hash,
        most_homes: usize,
        mut visit: impl FnMut(Hash, &[u8], bool) -> bool,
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
                let key = unsafe { log.slice(record.key().0, record.key().1) };
                keys.push((
                    image.hash(key),
                    key,
                    record.expiry(log).is_some_and(|expiry| !expiry.has_passed()),
                ));
            }
            drop(lock);
            keys.sort_unstable_by_key(|&(hash, ..)| hash);
            let mut last = None;
            for (hash, key, is_live) in keys.drain(..).filter(|&(hash, ..)| hash >= from) {
                if !wants_more && last != Some(hash) {
                    return Some(hash);
                }
                (last, wants_more) = (Some(hash), visit(hash, key, is_live) && wants_more);
            }
            from = next?;
        }
        Some(from)
    }
}
