//! The optimistic read, which every client, protocol and mode uses.
//!
//! It takes no lock and writes nothing but a recency bit. Until `Probe::holds` has passed, all that
//! it saw may be garbage.
//!
//! A read of a large store is two dependent cache misses, and a CPU overlaps those of as many reads
//! as its reorder buffer holds. So the first try is short and straight: it follows the first entry
//! with the key's tag, and leaves absent keys, shared tags and races to a loop out of line.

use crate::Offset;
use crate::bytes::SharedBytes;
use crate::image::Image;
use crate::index::{Probe, Search, Sighting};
use crate::record::{Contents, Expiry, Record};
use crate::sync::Backoff;
use crate::target::{Hit, Target};

/// A long copy is validated this often, so that a stale one stops before it has touched, and so
/// allocated, many pages that the store has given back.
pub(crate) const COPY_STEP: usize = 256 << 10;
/// A read gives up once it has begun to copy this much in vain.
const MAX_WASTED: usize = 4 * COPY_STEP;

/// The outcome of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// The key is there.
    Hit,
    /// It is not.
    Miss,
    /// Writers got in the way, or the key may be on the disk. Ask under the key's lock.
    Busy,
}

impl Image {
    /// Looks `key` up, and gives its value to `out`.
    #[inline(always)]
    pub fn read(&self, key: &[u8], out: &mut impl Target) -> Found {
        if self.read_first(key, out) { Found::Hit } else { self.search(key, out) }
    }

    /// Like [`Image::read`], for a key whose bucket and record have been fetched.
    #[inline(always)]
    pub fn read_sighted(&self, key: &[u8], sighting: Sighting<'_>, out: &mut impl Target) -> Found {
        match self.read_entry::<false>(key, &sighting.probe(), out) {
            Some(_) => Found::Hit,
            None => self.search(key, out),
        }
    }

    /// The first try of [`Image::read`]. If it returns false, [`Image::search`] has the answer.
    #[inline(always)]
    pub fn read_first(&self, key: &[u8], out: &mut impl Target) -> bool {
        self.read_entry::<true>(key, &self.index().sight(self.hash(key)).probe(), out).is_some()
    }

    /// Reads the record of the first entry with the key's tag. If that is a hit, it returns the
    /// record's place and expiry.
    #[inline(always)]
    pub fn read_entry<const PREFETCH: bool>(
        &self,
        key: &[u8],
        probe: &Probe<'_>,
        out: &mut impl Target,
    ) -> Option<(Offset, Expiry)> {
        let at = probe.first(self.index());
        let window = self.short_record(at)?;
        if PREFETCH {
            window.prefetch_rest(Offset(0), self.typical_record());
        }
        let contents = Record::short_contents(window, key)?;
        copy_value(probe, window, contents, out)?;
        // The clock comes last: a key that has not expired by now had not when it was copied.
        if !probe.holds() || contents.meta.expiry.has_passed() {
            return None;
        }
        self.note_use(at, out);
        Some((at, contents.meta.expiry))
    }

    /// Looks at every entry that may be the key's, again if a writer gets in the way.
    #[inline(never)]
    pub fn search<T: Target>(&self, key: &[u8], out: &mut T) -> Found {
        let (hash, mut backoff, mut wasted) = (self.hash(key), Backoff::default(), 0);
        for tries in 0..=T::RETRIES {
            if tries > 0 {
                backoff.wait();
            }
            let search = self.index().search(hash);
            let found = search.and_then(|it| self.search_once(key, &it, out, &mut wasted));
            if found.is_some() || wasted > MAX_WASTED {
                return found.unwrap_or(Found::Busy);
            }
        }
        Found::Busy
    }

    /// Returns `None` if a writer got in the way. It adds to `copied` what it began to copy.
    #[inline(always)]
    fn search_once(
        &self,
        key: &[u8],
        search: &Search<'_>,
        out: &mut impl Target,
        copied: &mut usize,
    ) -> Option<Found> {
        let log = self.log();
        let Some(record) = search.find(|at| Record::with_key(log, at, key)) else {
            return Some(self.absence()).filter(|_| search.holds());
        };
        let contents = record.contents(log)?;
        // The clock comes first, so that the record is known to have been current at that time.
        let has_expired = contents.meta.expiry.has_passed();
        // This check also keeps a garbage length from being allocated.
        search.holds().then_some(())?;
        if has_expired {
            return Some(Found::Miss);
        }
        *copied += contents.len;
        copy_value(search.probe(), log, contents, out).filter(|()| search.holds())?;
        self.note_use(record.at, out);
        Some(Found::Hit)
    }

    #[inline(always)]
    fn note_use(&self, record: Offset, out: &impl Target) {
        if out.is_use() {
            self.recency().mark(record);
        }
    }
}

/// Copies a value out of `bytes`. The caller must validate `probe` afterwards.
#[inline(always)]
fn copy_value(
    probe: &Probe<'_>,
    bytes: SharedBytes,
    Contents { value, len, meta }: Contents,
    out: &mut impl Target,
) -> Option<()> {
    if !out.begin(Hit { len, meta }) {
        return Some(());
    }
    let mut done = 0;
    while len - done > COPY_STEP {
        out.copy(bytes, value + done, done, COPY_STEP).filter(|()| probe.holds())?;
        done += COPY_STEP;
    }
    out.copy(bytes, value + done, done, len - done)
}
