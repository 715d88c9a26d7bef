//! Scanning. A cursor is a hash, so it means the same however the index grows or moves its entries.

use super::Engine;
use nibble_layout::hash::Hash;
use nibble_layout::record::Record;
use nibble_layout::sync::Backoff;
use nibble_layout::wire::page::{Cursor, Page};

/// A page ends once its keys have about this many bytes,
const PAGE_BYTES: usize = 8 << 10;
/// or after this many buckets.
const PAGE_HOMES: usize = 512;

impl Engine {
    /// The next keys that start with `prefix`, in the order of their hashes.
    pub fn scan(&self, cursor: Cursor, prefix: &[u8]) -> Page {
        let (mut keys, mut bytes) = (Vec::new(), 0);
        let next = self.walk(Hash(cursor.into()), PAGE_HOMES, |key| {
            if key.starts_with(prefix) {
                bytes += 4 + key.len();
                keys.push(key.to_vec());
            }
            bytes < PAGE_BYTES
        });
        let mut page = Page::default();
        (page.keys, page.next) = (keys, next.map(|next| next.0.into()));
        page
    }

    /// Visits keys in the order of their hashes, until `visit` returns false or `most_homes` buckets
    /// are done. Returns where to go on. The caller must not be pinned, and `visit` must not wait.
    pub fn walk(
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
                let key = unsafe { log.slice(record.key().0, record.key().1) };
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
