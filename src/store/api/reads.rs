//! Reads: optimistic, and under the key's lock only if that gives no answer.

use super::Store;
use crate::store::Progress;
use nibble_layout::error::Result;
use nibble_layout::read::Found;
use nibble_layout::stages::{self, Staged};
use nibble_layout::target::Presence;
use nibble_layout::wire::request::{Code, Request};

impl Store {
    /// Turns the outcome of an optimistic read into an answer.
    #[inline(always)]
    fn settle(&self, found: Found, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        match found {
            Found::Hit => Ok(true),
            found => self.read_locked(found, key, value),
        }
    }

    #[inline(never)]
    fn read_locked(&self, found: Found, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        value.clear();
        nibble_layout::limits::check(key.len(), 0)?;
        let locked = if found == Found::Busy {
            self.call(Request::new(Code::Get, key))?.value()?
        } else {
            None
        };
        Ok(locked.map(|locked| *value = locked).is_some())
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.read(key.as_ref(), &mut value)?.then_some(value))
    }

    /// Replaces the contents of `value` with the value of `key`, or with nothing if it is absent.
    #[inline(always)]
    pub fn get_into(&self, key: impl AsRef<[u8]>, value: &mut Vec<u8>) -> Result<bool> {
        let (image, key) = (self.engine.image(), key.as_ref());
        if image.read_first(key, value) { Ok(true) } else { self.search(key, value) }
    }

    /// The rest of a read whose first try gave no hit.
    #[inline(never)]
    fn search(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.settle(self.engine.image().search(key, value), key, value)
    }

    #[inline(never)]
    pub(super) fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.get_into(key, value)
    }

    /// Calls `visit` with the position and value of each key, in order. It overlaps their cache
    /// misses, and so is several times as fast as `get` on a large store.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let image = self.engine.image();
        let (mut value, mut staged) = (Vec::new(), Staged::new(image));
        for (first, group) in (0..).step_by(stages::GROUP).zip(keys.chunks(stages::GROUP)) {
            staged.fetch(group.iter().map(AsRef::as_ref));
            let mut has_fetched = false;
            for (nth, key) in (first..).zip(group) {
                let sighting = staged.sighting(nth - first);
                let mut found = image.read_sighted(key.as_ref(), sighting, &mut value);
                if found == Found::Busy
                    && !std::mem::replace(&mut has_fetched, true)
                    && self.engine.is_partial()
                {
                    self.fetch(&group[nth - first..]);
                    found = image.read(key.as_ref(), &mut value);
                }
                let found = self
                    .settle(found, key.as_ref(), &mut value)
                    .map_err(|error| error.after(nth))?;
                visit(nth, found.then_some(&value));
            }
        }
        Ok(())
    }

    /// Has cold keys read together. One that fails does so again when its value is asked for.
    #[cold]
    pub(super) fn fetch<K: AsRef<[u8]>>(&self, keys: &[K]) {
        let requests: Vec<_> =
            keys.iter().map(|key| Request::new(Code::Contains, key.as_ref())).collect();
        let _ = self.run_all(&requests, &mut Progress::default(), |_| {});
    }

    /// Whether `key` is there.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        nibble_layout::limits::check(key.as_ref().len(), 0)?;
        match self.engine.image().read(key.as_ref(), &mut Presence) {
            Found::Busy => self.call(Request::new(Code::Contains, key.as_ref()))?.flag(),
            found => Ok(found == Found::Hit),
        }
    }
}
