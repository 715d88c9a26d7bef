//! Copies of some entries, on their way between memory and the disk.

use crate::disk::Entry;
use crate::store::log::Pin;
use nibble_layout::hash::Hash;
use nibble_layout::record::Meta;
use nibble_layout::stages::GROUP;

/// It is full with this many bytes.
const FULL: usize = 64 << 10;

struct Item {
    hash: Hash,
    meta: Meta,
    /// Where its key starts, where its value does, and where that ends.
    places: [usize; 3],
    /// A large value is not copied.
    pin: Option<Box<Pin>>,
}

#[derive(Default)]
pub(super) struct Basket {
    bytes: Vec<u8>,
    items: Vec<Item>,
    pinned: usize,
}

impl Basket {
    #[inline(always)]
    pub fn add(&mut self, hash: Hash, entry: Entry<'_>, pin: Option<Pin>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(entry.key);
        match pin {
            Some(_) => self.pinned += entry.len,
            None => self.bytes.extend_from_slice(entry.value),
        }
        let places = [start, start + entry.key.len(), self.bytes.len()];
        self.items.push(Item { hash, meta: entry.meta, places, pin: pin.map(Box::new) });
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.bytes.len() + self.pinned >= FULL || self.items.len() >= GROUP
    }

    /// Puts the entries from `first` on, which have one hash, in the order of their keys.
    #[inline(always)]
    pub fn sort_from(&mut self, first: usize) {
        let key = |item: &Item| &self.bytes[item.places[0]..item.places[1]];
        self.items[first..].sort_unstable_by(|a, b| key(a).cmp(key(b)));
    }

    #[inline(always)]
    pub fn get(&self, nth: usize) -> (Hash, Entry<'_>) {
        let Item { hash, meta, places: [key, value, end], ref pin } = self.items[nth];
        (
            hash,
            Entry::new(
                &self.bytes[key..value],
                pin.as_deref().map_or(&self.bytes[value..end], Pin::bytes),
                meta,
            ),
        )
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = (Hash, Entry<'_>)> {
        (0..self.len()).map(|nth| self.get(nth))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.items.clear();
        self.pinned = 0;
    }
}
