//! A store in memory that outlasts its process: its two memfds, and the books that go with them.
//!
//! A successor with the same plan takes the memory as it is. Any other copies the keys out of it.

use super::Engine;
use super::counters::Count;
use super::plan::Plan;
use nibble_compactor::{SegmentId, State};
use nibble_layout::error::Result;
use nibble_layout::hash::{Hash, HashKind};
use nibble_layout::shape::{Shape, ShapeWords};
use nibble_numa::Region;
use std::ops::Range;

/// What the memory itself does not say.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Books {
    /// The size of a segment, the segments and the extent space of a socket, and the sockets.
    pub(super) space: [u64; 4],
    pub(super) keys: u64,
    payload: u64,
    rows: u64,
    /// For each segment in use, oldest first: its number, end, dead and unused bytes, extents' bytes and earliest expiry.
    pub(super) segments: Vec<[u64; 6]>,
    /// For each extent with a key: its start, its size and the key's hash.
    extents: Vec<[u64; 3]>,
    /// Where each value with a view starts and ends, lowest first.
    views: Vec<[u64; 2]>,
}

impl Books {
    pub fn encode(&self) -> Vec<u64> {
        let counts = [
            self.keys,
            self.payload,
            self.rows,
            self.segments.len() as u64,
            self.extents.len() as u64,
        ];
        [
            &self.space[..],
            &counts,
            self.segments.as_flattened(),
            self.extents.as_flattened(),
            self.views.as_flattened(),
        ]
        .concat()
    }

    pub fn decode(words: &[u64]) -> Option<Self> {
        let (&space, rest) = words.split_first_chunk()?;
        let (&[keys, payload, rows, segments, extents], rest) = rest.split_first_chunk()?;
        let (segments, rest) = rest.split_at_checked((segments as usize).checked_mul(6)?)?;
        let (extents, views) = rest.split_at_checked((extents as usize).checked_mul(3)?)?;
        let (segments, extents, views) = (
            segments.as_chunks().0.into(),
            extents.as_chunks().0.into(),
            views.as_chunks().0.into(),
        );
        Some(Self { space, keys, payload, rows, segments, extents, views })
    }

    pub(super) fn views(&self) -> impl Iterator<Item = Range<usize>> {
        self.views.iter().map(|&[start, end]| start as usize..end as usize)
    }
}

fn space_of(plan: &Plan) -> [u64; 4] {
    [plan.segment, plan.segments_per_socket, plan.extent_space, plan.sites.len()]
        .map(|size| size as u64)
}

/// The memory of an earlier run.
pub(crate) struct Bequest<'a> {
    pub index: Region,
    pub log: Region,
    pub books: Books,
    /// Is called before the memory changes, and may forbid that.
    pub claim: &'a dyn Fn() -> Result<()>,
}

impl Bequest<'_> {
    pub(super) fn shape(&self) -> Option<Shape> {
        // SAFETY: a region has at least one page.
        Shape::decode(unsafe { self.index.memory().cast::<ShapeWords>().read_volatile() })
    }

    /// Whether a store with this plan can take the memory as it is.
    pub(super) fn suits(&self, plan: &Plan, hash: HashKind) -> bool {
        self.books.space == space_of(plan)
            && self.shape().is_some_and(|shape| shape.grid == plan.grid && shape.hash == hash)
    }
}

impl Engine {
    /// Closes the books of a store in memory. No thread may be at work on it, now or later.
    pub fn bequeath(&self) -> Books {
        let logs = &self.logs;
        self.leases.reap(logs, true);
        logs.drop_cached(0);
        for socket in logs.plan.sockets() {
            logs.writers_of(socket)
                .chain([logs.survivors_of(socket)])
                .for_each(|head| logs.close(head, true));
        }
        let (mut segments, all) =
            (Vec::new(), logs.plan.sockets().flat_map(|socket| logs.segments_of(socket)));
        let mut all: Vec<_> = all.map(|id| (id.0, logs.usage(id))).collect();
        all.sort_by_key(|(_, usage)| usage.since());
        for (id, usage) in all {
            if usage.state() == State::Free {
                logs.memory.release_log(id * logs.plan.segment..(id + 1) * logs.plan.segment);
            } else {
                let [id, end, dead, unused, attached] =
                    [id, usage.end(), usage.dead(), usage.filled() - usage.end(), usage.attached()]
                        .map(|n| n as u64);
                segments.push([id, end, dead, unused, attached, usage.earliest_expiry()]);
            }
        }
        let extents = logs
            .owned_extents()
            .map(|(pages, Hash(hash))| [pages.start as u64, pages.len() as u64, hash]);
        let [keys, payload] = [Count::Keys, Count::Payload].map(|count| self.total(count));
        Books {
            space: space_of(&logs.plan),
            keys,
            payload,
            rows: self.rows() as u64,
            segments,
            extents: extents.collect(),
            views: self
                .leases
                .ranges()
                .into_iter()
                .map(|view| [view.start as u64, view.end as u64])
                .collect(),
        }
    }

    /// Fills a new engine whose memory is that of `books`.
    pub(super) fn inherit(&self, books: &Books) {
        for &[id, end, dead, unused, attached, expiry] in &books.segments {
            let usage =
                self.logs.restore_segment(SegmentId(id as usize), end as usize, unused as usize);
            usage.add_dead((dead - unused) as i64);
            usage.attach(attached as i64);
            usage.note_expiry(expiry);
        }
        self.logs.list_free_segments();
        for &[start, len, hash] in &books.extents {
            self.logs.restore_extent(start as usize..(start + len) as usize, Hash(hash));
        }
        let guard = self.logs.epochs.pin();
        guard.local().add_keys(books.keys as i64, books.payload as i64);
        drop(guard);
        self.inherit_index(books.rows as usize);
        self.leases.restore(&self.logs, books.views());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An upgrade reads these. If they change, so must the version in `serve/handover.rs`.
    #[test]
    fn books_of_version_1_are_these_words() {
        let words = [1, 2, 3, 4, 5, 6, 7, 1, 1, 10, 11, 12, 13, 14, 15, 20, 21, 22, 30, 31];
        let books = Books {
            space: [1, 2, 3, 4],
            keys: 5,
            payload: 6,
            rows: 7,
            segments: vec![[10, 11, 12, 13, 14, 15]],
            extents: vec![[20, 21, 22]],
            views: vec![[30, 31]],
        };
        assert_eq!(books.encode(), words);
        assert_eq!([Books::decode(&words), Books::decode(&words[..17])], [Some(books), None]);
    }
}
