//! The address space of one socket's extents: which pages are free, and who uses the others.

use super::ranges::Ranges;
use nibble_layout::hash::Hash;
use std::collections::BTreeMap;
use std::ops::Range;

struct Taken {
    len: usize,
    /// The hash of the key whose value this is. A draft, or a value that has died, has none.
    owner: Option<Hash>,
    /// Drafts and pins. An extent that has one is neither freed nor moved.
    holds: usize,
}

pub(super) struct Arena {
    /// Free, and not resident.
    clean: Ranges,
    /// Free, and perhaps resident.
    dirty: Ranges,
    /// Whether its pages are a pool's, which are never given back. All free ones then count as clean.
    in_pool: bool,
    /// Ranges that a thread has taken out of both sets to give their pages back.
    purging: usize,
    taken: BTreeMap<usize, Taken>,
}

impl Arena {
    pub fn new(space: Range<usize>) -> Self {
        let mut clean = Ranges::default();
        clean.insert(space);
        Self { clean, dirty: Ranges::default(), in_pool: false, purging: 0, taken: BTreeMap::new() }
    }

    pub fn in_pool(space: Range<usize>) -> Self {
        Self { in_pool: true, ..Self::new(space) }
    }

    /// Enters an extent that an earlier run made. Returns false if its pages are not free.
    pub fn restore(&mut self, pages: Range<usize>, owner: Option<Hash>) -> bool {
        let is_free = self.clean.cut(pages.clone());
        if is_free {
            self.taken.insert(pages.start, Taken { len: pages.len(), owner, holds: 0 });
        }
        is_free
    }

    /// The extents that belong to keys.
    pub fn owned(&self) -> Vec<(Range<usize>, Hash)> {
        self.taken
            .iter()
            .filter_map(|(&start, taken)| Some((start..start + taken.len, taken.owner?)))
            .collect()
    }

    /// The extent that holds the start of `pages`. If that is free, it makes one with no owner, of as
    /// many of them as are. Also says whether it did.
    pub fn cover(&mut self, pages: Range<usize>) -> Option<(Range<usize>, bool)> {
        let before = self
            .taken
            .range(..=pages.start)
            .next_back()
            .map(|(&start, taken)| start..start + taken.len);
        if let Some(extent) = before.filter(|extent| extent.contains(&pages.start)) {
            return Some((extent, false));
        }
        let extent = pages.start
            ..self.clean.iter().find(|gap| gap.contains(&pages.start))?.end.min(pages.end);
        self.restore(extent.clone(), None).then_some((extent, true))
    }

    /// Adds free space.
    pub fn extend(&mut self, space: Range<usize>) {
        self.clean.insert(space);
    }

    /// Takes `space` away, if it is free.
    pub fn give_up(&mut self, space: Range<usize>) -> bool {
        self.clean.cut(space)
    }

    /// How many free bytes end at `end`.
    pub fn free_before(&self, end: usize) -> usize {
        self.clean.ending_at(end).map_or(0, |gap| gap.len())
    }

    /// Takes `len` bytes with one hold on them. Also says whether they were dirty.
    pub fn take(&mut self, len: usize) -> Option<(usize, bool)> {
        let dirty = self.dirty.take(len);
        let start = dirty.clone().or_else(|| self.clean.take(len))?.start;
        self.taken.insert(start, Taken { len, owner: None, holds: 1 });
        Some((start, dirty.is_some()))
    }

    fn get(&mut self, start: usize) -> &mut Taken {
        self.taken.get_mut(&start).expect("an extent in use is in its arena")
    }

    pub fn hold(&mut self, start: usize) {
        self.get(start).holds += 1;
    }

    pub fn is_held(&mut self, start: usize) -> bool {
        self.get(start).holds > 0
    }

    /// Ends a hold. Returns the bytes that became free.
    pub fn let_go(&mut self, start: usize) -> usize {
        self.get(start).holds -= 1;
        self.free_if_unused(start)
    }

    /// Gives an extent to a key, or takes it away. Returns the bytes that became free.
    pub fn set_owner(&mut self, start: usize, owner: Option<Hash>) -> usize {
        self.get(start).owner = owner;
        self.free_if_unused(start)
    }

    /// Takes all extents from their keys. Returns the bytes that became free.
    pub fn disown_all(&mut self) -> usize {
        let starts: Vec<_> = self.taken.keys().copied().collect();
        starts.into_iter().map(|start| self.set_owner(start, None)).sum()
    }

    fn free_if_unused(&mut self, start: usize) -> usize {
        let &mut Taken { len, owner: None, holds: 0 } = self.get(start) else { return 0 };
        self.taken.remove(&start);
        if self.in_pool { &mut self.clean } else { &mut self.dirty }.insert(start..start + len);
        len
    }

    /// Takes out up to `most` dirty bytes. Give their pages back, and then call `purged`.
    pub fn begin_purge(&mut self, most: usize) -> Option<Range<usize>> {
        self.dirty.take_smallest(most).inspect(|_| self.purging += 1)
    }

    pub fn purged(&mut self, range: Range<usize>) {
        self.purging -= 1;
        self.clean.insert(range);
    }

    /// Whether all free space is clean.
    pub fn is_settled(&self) -> bool {
        self.purging == 0 && self.dirty.iter().next().is_none()
    }

    pub fn clean(&self) -> impl Iterator<Item = Range<usize>> {
        self.clean.iter()
    }

    /// The lowest extent that could slide into a gap before it: its start and its owner.
    pub fn first_movable(&self) -> Option<(usize, Hash)> {
        let after = |gap: Range<usize>| self.taken.get(&gap.end).map(|taken| (gap.end, taken));
        let mut unheld = self.clean.iter().filter_map(after).filter(|(_, taken)| taken.holds == 0);
        unheld.find_map(|(start, taken)| Some((start, taken.owner?)))
    }

    /// Books the slide of the extent at `start`, if it has just `holds` and follows a gap of up to
    /// `most` bytes. Returns the new start and the range left behind, which goes to `purged` afterwards.
    pub fn begin_slide(
        &mut self,
        start: usize,
        most: usize,
        holds: usize,
    ) -> Option<(usize, Range<usize>)> {
        let gap = self
            .clean
            .ending_at(start)
            .filter(|gap| gap.len() <= most && self.taken[&start].holds == holds)?;
        let taken = self.taken.remove(&start)?;
        let left = self.clean.remove(gap.clone()).start + taken.len..start + taken.len;
        self.taken.insert(gap.start, taken);
        self.purging += 1;
        Some((gap.start, left))
    }
}
