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
        let (image, log, index) = (self.image(), self.image().log(), self.image().index());
        let (mut page, mut bytes, mut from) = (Page::default(), 0, Hash(cursor.into()));
        let (mut backoff, mut records, mut keys) = (Backoff::default(), Vec::new(), Vec::new());
        let mut homes = 0;
        while homes < PAGE_HOMES {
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
                // SAFETY: a key never changes, and its record is live while its home is locked.
                let key = unsafe { log.slice(record.key().0, record.key().1) };
                if key.starts_with(prefix)
                    && record.expiry(log).is_some_and(|expiry| !expiry.has_passed())
                {
                    keys.push((image.hash(key), key));
                }
            }
            keys.sort_unstable_by_key(|&(hash, _)| hash);
            let mut last = None;
            for (hash, key) in keys.drain(..).filter(|&(hash, _)| hash >= from) {
                if bytes >= PAGE_BYTES && last != Some(hash) {
                    page.next = Some(hash.0.into());
                    return page;
                }
                (last, bytes) = (Some(hash), bytes + 4 + key.len());
                page.keys.push(key.to_vec());
            }
            let Some(next) = next else { return page };
            from = next;
        }
        page.next = Some(from.0.into());
        page
    }
}
