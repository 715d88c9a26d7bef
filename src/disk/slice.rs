//! A slice: one file of a run, with the entries of a range of ranks. It never changes.
//!
//! ```text
//! | blocks and pieces | summary | fences | parts of the filter | its buckets | zeroes to a page |
//! ```
//!
//! A fence is the high half of a rank and the place of the block that starts with it. All ranks
//! with the same high half lie between the same two fences, so a lookup reads one short range.

use super::entry::{Entries, Entry};
use super::file::{File, Name, Place};
use super::filter::{self, Filter};
use super::folder::Mode;
use super::frame::{Kind, Reader, Writer, bytes_of};
use super::rank::Rank;
use nibble_layout::error::Result;
use nibble_layout::record::Expiry;
use std::sync::Arc;

/// The bytes from one fence to the next, at the least.
const BLOCK: u64 = 6 << 10;
/// The most that a lookup reads at first. A large value may lie before the next fence.
const LOOKUP: usize = 24 << 10;

/// A slice, as the manifest has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub number: u64,
    /// Where its entries end, and where its file does.
    pub data: u64,
    pub len: u64,
}

/// What some entries add up to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sums {
    pub entries: u64,
    /// Those that say that a key is absent.
    pub tombstones: u64,
    /// Bytes of keys and values.
    pub payload: u64,
    /// The length of the longest value.
    pub largest: u64,
}

impl Sums {
    #[inline(always)]
    pub(super) fn add(&mut self, more: Self) {
        self.entries += more.entries;
        self.tombstones += more.tombstones;
        self.payload += more.payload;
        self.largest = self.largest.max(more.largest);
    }
}

pub(super) struct Slice {
    pub label: Label,
    pub file: Arc<File>,
    pub first: Rank,
    pub last: Rank,
    pub sums: Sums,
    fences: Vec<u64>,
    /// A slice of a base run has none.
    pub filter: Option<Filter>,
}

impl Slice {
    /// Reads all but the entries.
    pub fn open(place: &Place, label: Label) -> Result<Self> {
        let file = place.open(Name::Slice(label.number), Mode::Read)?;
        let size = file.size()?;
        if size != label.len {
            return Err(
                file.damaged(format_args!("has {size} bytes, and should have {}", label.len))
            );
        }
        let mut frames = Reader::new(file.clone(), label.data..label.len, 256 << 10);
        let [first, last, entries, tombstones, payload, largest, fences, parts, buckets] =
            frames.fields(Kind::Summary)?;
        let fences = frames.words(fences)?;
        let filter = Filter { parts: frames.words(parts)?, buckets: frames.words(buckets)? };
        let places = fences.iter().map(|&fence| u64::from(fence as u32)).chain([label.data]);
        if fences.is_empty() || !places.is_sorted() || !filter.is_sound() {
            return Err(frames.damaged("its index is malformed"));
        }
        let (sums, filter) =
            (Sums { entries, tombstones, payload, largest }, (parts > 0).then_some(filter));
        Ok(Self { label, file, first: Rank(first), last: Rank(last), sums, fences, filter })
    }

    pub fn fence_memory(&self) -> u64 {
        (8 * self.fences.capacity() + size_of::<Self>() + 256) as u64
    }

    pub fn fences(&self) -> usize {
        self.fences.len()
    }

    #[inline]
    pub fn may_hold(&self, rank: Rank) -> bool {
        (self.first..=self.last).contains(&rank)
            && self.filter.as_ref().is_none_or(|filter| filter.may_hold(rank))
    }

    /// The last fence that is not above `rank`, or else the first.
    pub fn fence_of(&self, rank: Rank) -> usize {
        self.fences.partition_point(|fence| fence >> 32 <= rank.0 >> 32).saturating_sub(1)
    }

    /// The entries from one fence to another, or to the end if there is no such.
    pub fn between(&self, fences: std::ops::Range<usize>, step: usize) -> Entries {
        let place = |nth| {
            self.fences.get(nth).map_or(self.label.data, |&fence: &u64| u64::from(fence as u32))
        };
        Entries::new(
            Reader::new(self.file.clone(), place(fences.start)..place(fences.end), step),
            false,
        )
    }

    /// The entries among which those with `rank` are.
    pub fn around(&self, rank: Rank) -> Entries {
        let fence = self.fence_of(rank);
        self.between(fence..fence + 1, LOOKUP)
    }
}

/// A slice that is being written.
pub(super) struct Draft {
    pub frames: Writer,
    first: Rank,
    pub last: Rank,
    sums: Sums,
    fences: Vec<u64>,
    /// Where the next fence may stand.
    fence_at: u64,
    filter: Option<filter::Builder>,
}

impl Draft {
    pub fn new(frames: Writer, first: Rank, is_young: bool) -> Self {
        let (sums, filter) = (Sums::default(), is_young.then(filter::Builder::default));
        Self {
            frames,
            first,
            last: first,
            sums,
            fences: vec![first.0 >> 32 << 32],
            fence_at: BLOCK,
            filter,
        }
    }

    /// Entries must come in order, and no new rank once the file has 4 GiB.
    #[inline(always)]
    pub fn add(&mut self, rank: Rank, entry: Entry<'_>) -> Result<()> {
        assert!(rank >= self.last, "entries come in the order of their ranks");
        if self.frames.position() >= self.fence_at && rank.0 >> 32 != self.last.0 >> 32 {
            self.frames.end(Kind::Block)?;
            let place = u32::try_from(self.frames.position()).expect("a slice ends before that");
            self.fences.push(rank.0 >> 32 << 32 | u64::from(place));
            self.fence_at = u64::from(place) + BLOCK;
        }
        if let Some(filter) =
            self.filter.as_mut().filter(|_| rank != self.last || self.sums.entries == 0)
        {
            filter.add(rank);
        }
        let (tombstones, largest) = ((entry.meta.expiry == Expiry::GONE).into(), entry.len as u64);
        self.sums.add(Sums {
            entries: 1,
            tombstones,
            payload: entry.key.len() as u64 + largest,
            largest,
        });
        self.last = rank;
        self.frames.entry(entry)
    }

    /// Makes the contents durable.
    pub fn finish(self) -> Result<Slice> {
        let Self { mut frames, first, last, sums, mut fences, filter, .. } = self;
        frames.end(Kind::Block)?;
        let (data, filter) = (frames.position(), filter.map(filter::Builder::finish));
        let [parts, buckets] =
            filter.as_ref().map_or([&[][..]; 2], |filter| [&filter.parts, &filter.buckets]);
        let index = [&fences, parts, buckets];
        let summary = [first.0, last.0, sums.entries, sums.tombstones, sums.payload, sums.largest];
        frames.frame(
            Kind::Summary,
            &bytes_of(&[&summary[..], &index.map(|words| words.len() as u64)].concat()),
        )?;
        index.into_iter().try_for_each(|words| frames.words(words))?;
        let len = frames.finish()?;
        frames.file.sync()?;
        fences.shrink_to_fit();
        let label =
            Label { number: frames.file.name.number().expect("a slice has one"), data, len };
        Ok(Slice { label, file: frames.file, first, last, sums, fences, filter })
    }
}
