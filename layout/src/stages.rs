//! Runs a batch in stages, so that the cache misses of many keys overlap: hash a group of keys,
//! fetch their buckets, fetch their records, and only then act on each.
//!
//! On a large store most of these misses need a page walk too. CPUs drop prefetches that do, when
//! many come at once, and overlap walks only within a few hundred instructions. So addresses are
//! worked out first, and then fetched with plain loads, in a loop that does nothing else.

use crate::Offset;
use crate::hash::Hash;
use crate::image::Image;
use crate::index::Sighting;
use crate::record::Record;

/// How many keys go through the stages together. A burst must be long to hide its slowest miss.
pub const GROUP: usize = 128;

/// The keys of a group whose memory has been fetched.
pub struct Staged<'a> {
    /// Where the home of each key was.
    pub sightings: [Sighting<'a>; GROUP],
    /// How far into each record to fetch, judging by one of the last group.
    reach: u8,
}

impl<'a> Staged<'a> {
    /// Room for one group.
    #[inline]
    pub fn new(image: &'a Image) -> Self {
        Self { sightings: [image.index().sight(Hash(0)); GROUP], reach: 127 }
    }

    /// Takes the first [`GROUP`] keys through the stages.
    #[inline(always)]
    pub fn fetch<'k>(&mut self, image: &'a Image, keys: impl Iterator<Item = &'k [u8]>) {
        self.fetch_hashes(
            image,
            keys.map(
                #[inline(always)]
                |key| image.hash(key),
            ),
        );
    }

    /// The same, for keys whose hashes are known.
    #[inline(always)]
    pub fn fetch_hashes(&mut self, image: &'a Image, hashes: impl Iterator<Item = Hash>) {
        let (index, mut len) = (*image.index(), 0);
        for (sighting, hash) in self.sightings.iter_mut().zip(hashes) {
            *sighting = index.sight(hash);
            len += 1;
        }
        self.fetch_hashed(image, len);
    }

    fn fetch_hashed(&mut self, image: &Image, len: usize) {
        let (index, sightings) = (image.index(), &self.sightings[..len]);
        sightings.iter().for_each(|sighting| sighting.bucket().touch());

        let (mut records, mut found, mut away, mut missing) =
            ([Offset(0); GROUP], 0, [0u8; GROUP], 0);
        for (nth, sighting) in sightings.iter().enumerate() {
            // With no branch, since about one key in ten is away and none can be predicted.
            let (at, is_there) = sighting.guess(index);
            (records[found % GROUP], away[missing % GROUP]) = (at, nth as u8);
            found += usize::from(is_there);
            missing += usize::from(!is_there);
        }

        let homes =
            away[..missing].iter().map(|&nth| index.peek(sightings[usize::from(nth)].hash()));
        if let Some(home) = homes.clone().next() {
            let mut buckets = [home.next_bucket(); GROUP];
            buckets
                .iter_mut()
                .zip(homes.clone())
                .for_each(|(bucket, home)| *bucket = home.next_bucket());
            buckets[..missing].iter().for_each(|bucket| bucket.touch());
        }
        for at in homes.filter_map(|home| home.first_away()) {
            (records[found % GROUP], found) = (at, found + 1);
        }

        let (log, recency, records) = (image.log(), image.recency(), &records[..found]);
        records.iter().for_each(|&at| log.touch(at, self.reach));
        if recency.is_kept() {
            records.iter().for_each(|&at| _ = recency.is_marked(at));
        }
        if let Some(record) = records.first().and_then(|&at| Record::read(log, at)) {
            self.reach = (record.header.size() - 1).min(127) as u8;
        }
    }
}
