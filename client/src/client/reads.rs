//! Reads: straight from the daemon's memory, and over the ring only if that gives no answer.

use super::Client;
use crate::attachment::Attachment;
use nibble_layout::error::{Error, Result};
use nibble_layout::pipeline::Pipeline;
use nibble_layout::read::Found;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::stages::{GROUP, Staged};
use nibble_layout::target::{Presence, Slice, WithMeta};
use nibble_layout::wire::reply::{Reply, Ttl};
use nibble_layout::wire::request::{Code, Request};
use nibble_layout::{limits, tally};
use std::mem::MaybeUninit;
use std::time::Instant;

impl Client {
    /// Turns the outcome of a direct read into an answer.
    #[inline(always)]
    fn settle(
        &self,
        found: Found,
        daemon: &Attachment,
        key: &[u8],
        value: &mut Vec<u8>,
    ) -> Result<bool> {
        // Asked after the copy: what a dead daemon's memory holds is no answer.
        match found {
            Found::Hit if daemon.status().is_alive() => Ok(true),
            Found::Miss if daemon.status().is_alive() && key.len() <= limits::MAX_KEY_LEN => {
                value.clear();
                tally::add(&daemon.counts().misses, 1);
                Ok(false)
            }
            _ => self.read_over_ring(key, value),
        }
    }

    #[cold]
    fn read_over_ring(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        value.clear();
        Ok(self.call(Request::new(Code::Get, key))?.value()?.map(|found| *value = found).is_some())
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// Replaces the contents of `value` with the value of `key`, or with nothing if it is absent.
    #[inline(always)]
    pub fn get_into(&self, key: impl AsRef<[u8]>, value: &mut Vec<u8>) -> Result<bool> {
        let (daemon, key) = (self.session.attachment(), key.as_ref());
        if daemon.read_first(key, value) { Ok(true) } else { self.search(key, value) }
    }

    /// The rest of a read whose first try gave no hit.
    #[inline(never)]
    fn search(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        let daemon = self.session.attachment();
        match daemon.search(key, value) {
            Some(true) => Ok(true),
            Some(false) => {
                value.clear();
                Ok(false)
            }
            None => {
                // `Attachment::search` counts only the reads that it answers.
                tally::add(&daemon.counts().reads, daemon.image().is_some().into());
                self.read_over_ring(key, value)
            }
        }
    }

    /// Calls `visit` with the position and value of each key, in order. It overlaps their cache
    /// misses, and so is several times as fast as `get` on a large store.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let (mut value, mut staged) = (Vec::new(), None);
        for (first, group) in (0..).step_by(GROUP).zip(keys.chunks(GROUP)) {
            let daemon = self.session.attachment();
            let Some(image) = daemon.image().filter(|_| keys.len() > 2) else {
                for (nth, key) in (first..).zip(group) {
                    let found = self.get_into(key, &mut value).map_err(|error| error.after(nth))?;
                    visit(nth, found.then_some(&value));
                }
                continue;
            };
            // After a restart, the old daemon's memory must not validate reads of the new one's.
            staged.take_if(|staged: &mut Staged| !staged.is_of(image));
            let staged = staged.get_or_insert_with(|| Staged::new(image));
            tally::add(&daemon.counts().reads, group.len() as u64);
            staged.fetch(group.iter().map(AsRef::as_ref));
            let mut has_fetched = false;
            for (nth, key) in (first..).zip(group) {
                let sighting = staged.sighting(nth - first);
                let mut found = image.read_sighted(key.as_ref(), sighting, &mut value);
                if found == Found::Busy && !std::mem::replace(&mut has_fetched, true) {
                    self.fetch(&group[nth - first..]).map_err(|error| error.after(nth))?;
                    found = image.read(key.as_ref(), &mut value);
                }
                let found = self
                    .settle(found, daemon, key.as_ref(), &mut value)
                    .map_err(|error| error.after(nth))?;
                visit(nth, found.then_some(&value));
            }
        }
        Ok(())
    }

    /// Has the daemon read together those of `keys` that are on the disk alone. One that fails does
    /// so again when its value is asked for.
    #[doc(hidden)]
    #[cold]
    pub fn fetch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<()> {
        let Some(image) = self.session.attachment().image() else { return Ok(()) };
        let mut pipeline = Pipeline::new();
        keys.iter()
            .filter(|key| image.read(key.as_ref(), &mut Presence) == Found::Busy)
            .for_each(|key| _ = pipeline.contains(key));
        if pipeline.len() > 1 { self.run(&pipeline).map(drop) } else { Ok(()) }
    }

    /// The length of the value of `key`. `buffer` starts with that value, if it has room for it.
    #[doc(hidden)]
    #[inline(always)]
    pub fn get_into_slice(
        &self,
        key: &[u8],
        buffer: &mut [MaybeUninit<u8>],
    ) -> Result<Option<usize>> {
        self.try_get_into_slice(key, buffer).map_or_else(|| self.fill_over_ring(key, buffer), Ok)
    }

    /// Like [`Client::get_into_slice`], or `None` if that needs the daemon. It never waits for it.
    #[doc(hidden)]
    #[inline(always)]
    pub fn try_get_into_slice(
        &self,
        key: &[u8],
        buffer: &mut [MaybeUninit<u8>],
    ) -> Option<Option<usize>> {
        let mut slice = Slice { buffer, len: 0 };
        match self.session.attachment().read_first(key, &mut slice) {
            true => Some(Some(slice.len)),
            false => self.search_into_slice(key, slice.buffer),
        }
    }

    #[inline(never)]
    fn search_into_slice(
        &self,
        key: &[u8],
        buffer: &mut [MaybeUninit<u8>],
    ) -> Option<Option<usize>> {
        let mut slice = Slice { buffer, len: 0 };
        let is_hit = self.session.attachment().search(key, &mut slice)?;
        Some(is_hit.then_some(slice.len))
    }

    #[cold]
    fn fill_over_ring(&self, key: &[u8], buffer: &mut [MaybeUninit<u8>]) -> Result<Option<usize>> {
        let Some(value) = self.get(key)? else { return Ok(None) };
        buffer.iter_mut().zip(&value).for_each(|(target, &byte)| _ = target.write(byte));
        Ok(Some(value.len()))
    }

    /// Like [`Client::get_into`], with the expiry and flags of that very value. It does not count as a use.
    #[doc(hidden)]
    pub fn get_with_meta(&self, key: &[u8], value: &mut Vec<u8>) -> Result<Option<Meta>> {
        let daemon = self.session.attachment();
        let mut out = WithMeta { value, meta: Meta::NONE };
        let direct = daemon.image().map(|image| image.read(key, &mut out));
        if let Some(found @ (Found::Hit | Found::Miss)) =
            direct.filter(|_| daemon.status().is_alive())
        {
            return Ok((found == Found::Hit).then_some(out.meta));
        }
        // These are five requests, so they count only if expiry and flags stay the same.
        let ttl = |reply: Result<Reply>| {
            Ok::<_, Error>(match reply?.ttl()? {
                Ttl::Left(left) => Some(Expiry::after(left.as_millis() as u64)),
                other => (other == Ttl::Forever).then_some(Expiry::NEVER),
            })
        };
        let (mut pipeline, ask) = (Pipeline::new(), Request::new(Code::TimeToLive, key));
        let ask_flags = Request::new(Code::Flags, key);
        pipeline.push(ask).push(ask_flags).get(key).push(ask_flags).push(ask);
        loop {
            let start = Instant::now();
            let [before, first, found, last, after] =
                self.run(&pipeline)?.try_into().expect("each has a reply");
            let (Some(found), slack) = (found?.value()?, start.elapsed().as_millis() as u64 + 2)
            else {
                return Ok(None);
            };
            if let Some((expiry, _)) =
                ttl(after)?.zip(ttl(before)?).filter(|(a, b)| a.0.abs_diff(b.0) <= slack)
                && let Reply::Integer(flags) = last?
                && first? == Reply::Integer(flags)
            {
                *value = found;
                return Ok(Some(Meta { expiry, flags: flags as u32 }));
            }
        }
    }

    /// Whether `key` is there.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let asked = || self.call(Request::new(Code::Contains, key.as_ref()))?.flag();
        self.try_contains(key.as_ref()).map_or_else(asked, Ok)
    }

    /// Like [`Client::contains`], or `None` if that needs the daemon.
    #[doc(hidden)]
    pub fn try_contains(&self, key: &[u8]) -> Option<bool> {
        let daemon = self.session.attachment();
        if daemon.read_first(key, &mut Presence) {
            Some(true)
        } else {
            daemon.search(key, &mut Presence)
        }
    }
}
