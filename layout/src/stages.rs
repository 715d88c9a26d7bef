//! Runs a batch in stages, so that the cache misses of many keys overlap: hash a group of keys,
//! fetch their buckets, fetch their records, and only then act on each.
//!
//! On a large store most of these misses need a page walk too. CPUs drop prefetches that do, when
//! many come at once, and overlap walks only within a few hundred instructions. So addresses are
//! worked out first, and then loaded in a loop that does nothing else. Short records are loaded whole
//! in that way. Of longer ones it is the first line, and the rest is prefetched while the caller acts
//! on earlier keys.

use crate::Offset;
use crate::hash::Hash;
use crate::image::Image;
use crate::index::Sighting;

/// How many keys go through the stages together. A burst must be long to hide its slowest miss.
pub const GROUP: usize = 128;

/// How many keys ahead of the caller whole records are prefetched.
pub const AHEAD: usize = 8;
/// Records of up to this size are loaded whole.
const SHORT_RECORD: usize = 128;

/// The keys of a group whose memory has been fetched.
pub struct Staged<'a> {
    image: &'a Image,
    /// Where the home of each key was.
    sightings: [Sighting<'a>; GROUP],
    /// Where each key's record seemed to be, or [`Offset::NOWHERE`].
    records: [Offset; GROUP + AHEAD],
    typical_record: usize,
}

impl<'a> Staged<'a> {
    /// Room for one group.
    #[inline]
    pub fn new(image: &'a Image) -> Self {
        let sightings = [image.index().sight(Hash(0)); GROUP];
        Self { image, sightings, records: [Offset::NOWHERE; GROUP + AHEAD], typical_record: 0 }
    }

    /// Whether its sightings are of `image`. They must not be used with another.
    #[inline(always)]
    pub fn is_of(&self, image: &Image) -> bool {
        std::ptr::eq(self.image, image)
    }

    /// Where the home of the `nth` key was. The caller is about to act on that key, so this also
    /// prefetches for a later one.
    #[inline(always)]
    pub fn sighting(&self, nth: usize) -> Sighting<'a> {
        self.prefetch_rest(self.records[nth + AHEAD]);
        self.sightings[nth]
    }

    #[inline(always)]
    fn prefetch_rest(&self, record: Offset) {
        // Prefetching for a key with no entry would cost a page walk.
        if record != Offset::NOWHERE {
            if self.typical_record > SHORT_RECORD {
                self.image.log().prefetch_rest(record, self.typical_record);
            }
            self.image.recency().prefetch(record);
        }
    }

    /// Takes the first [`GROUP`] keys through the stages.
    #[inline(always)]
    pub fn fetch<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        let image = self.image;
        self.fetch_hashes(keys.map(
            #[inline(always)]
            |key| image.hash(key),
        ));
    }

    /// Like [`Staged::fetch`], for keys whose hashes are known.
    #[inline(always)]
    pub fn fetch_hashes(&mut self, hashes: impl Iterator<Item = Hash>) {
        let (index, mut len) = (*self.image.index(), 0);
        for (sighting, hash) in self.sightings.iter_mut().zip(hashes) {
            *sighting = index.sight(hash);
            len += 1;
        }
        self.fetch_hashed(len);
    }

    fn fetch_hashed(&mut self, len: usize) {
        let image = self.image;
        let (index, sightings) = (image.index(), &self.sightings[..len]);
        sightings.iter().for_each(|sighting| sighting.bucket().touch());

        let (records, mut away, mut missing) = (&mut self.records, [0u8; GROUP], 0);
        for (nth, sighting) in sightings.iter().enumerate() {
            // With no branch, since about one key in ten is away and none can be predicted.
            let (at, is_there) = sighting.guess(index);
            (records[nth], away[missing % GROUP]) = (at, nth as u8);
            missing += usize::from(!is_there);
        }

        let away = away[..missing].iter().map(|&nth| usize::from(nth));
        let homes = away.clone().map(|nth| index.peek(sightings[nth].hash()));
        if let Some(home) = homes.clone().next() {
            let mut buckets = [home.next_bucket(); GROUP];
            buckets
                .iter_mut()
                .zip(homes.clone())
                .for_each(|(bucket, home)| *bucket = home.next_bucket());
            buckets[..missing].iter().for_each(|bucket| bucket.touch());
        }
        for (nth, home) in away.zip(homes) {
            records[nth] = home.first_away().unwrap_or(Offset::NOWHERE);
        }
        records[len..len + AHEAD].fill(Offset::NOWHERE);

        let (log, records) = (image.log(), records[..len].iter());
        self.typical_record = image.typical_record();
        match self.typical_record {
            size @ ..=SHORT_RECORD => records.for_each(|&at| log.touch(at, size as u8 - 1)),
            _ => records.for_each(|&at| _ = log.byte(at)),
        }
        self.records[..AHEAD].iter().for_each(|&at| self.prefetch_rest(at));
    }
}
