//! Reads: optimistic, and under the key's lock only if that gives no answer.

use super::Store;
use crate::store::Progress;
use nibble_layout::error::Result;
use nibble_layout::image::Found;
use nibble_layout::shortcut;
use nibble_layout::stages::{self, Staged};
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
        if let Some(shortcut) = &self.shortcut
            && shortcut.read(key.as_ref(), value)
        {
            return Ok(true);
        }
        shortcut::make_room(value);
        self.read(key.as_ref(), value)
    }

    #[inline(never)]
    pub(super) fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.settle(self.engine.image().read(key, value), key, value)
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
            staged.fetch(image, group.iter().map(AsRef::as_ref));
            let mut has_fetched = false;
            for ((nth, key), &sighting) in (first..).zip(group).zip(&staged.sightings) {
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
        match self.engine.image().contains(key.as_ref()) {
            Found::Busy => self.call(Request::new(Code::Contains, key.as_ref()))?.flag(),
            found => Ok(found == Found::Hit),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Options, Store};

    /// The shortcut repeats the hash and the layout, and a mismatch would only make it decline.
    #[test]
    fn the_shortcut_answers_just_for_short_plain_records_at_home() {
        for machine in ["numa:1 pu:1", "numa:3 pu:1"] {
            let tuning = format!("topology={machine}").parse().unwrap();
            let store = Store::open(Options::new().memory(64 << 20).tuning(tuning)).unwrap();
            // SAFETY: they are dropped before the store.
            let shortcuts = Vec::from_iter(unsafe { store.engine.image().shortcuts() });
            let pair = |nth: usize| {
                let bytes = |len: usize| {
                    Vec::from_iter((0..len).map(|at| ((nth >> (at % 2 * 8)) + at / 2) as u8))
                };
                (bytes(6 + nth % 13), bytes(nth % 131))
            };
            store.put_many((0..20_000).map(pair)).unwrap();
            let (image, _still) = (store.engine.image(), store.engine.stand_still());
            let mut answered = 0;
            let cases = |shortcut| (0..20_000).map(move |nth| (shortcut, pair(nth)));
            for (shortcut, (mut key, value)) in shortcuts.iter().flat_map(cases) {
                let (first, mut found) =
                    (image.index().peek(image.hash(&key)).first(), Vec::with_capacity(128));
                let is_first = first.is_some()
                    && first == image.inspect(&key, &mut Vec::new()).1.map(|hit| hit.at);
                let is_short = (8..=16).contains(&key.len()) && value.len() <= 128;
                assert_eq!(shortcut.read(&key, &mut found), is_first && is_short);
                assert!(found == value || !(is_first && is_short));
                answered += usize::from(is_first && is_short);
                *key.last_mut().unwrap() ^= 0x80;
                assert!(!shortcut.read(&key, &mut found));
            }
            assert!(answered >= 10_000 * shortcuts.len());
        }
    }
}
