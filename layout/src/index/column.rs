//! The buckets of one partition, and the search for a chain of displacements among them.

use super::bucket::{Bucket, SLOTS};
use super::home::{Home, Locked};
use super::tags::{CLASSES, Tag};
use crate::Offset;

/// For each class, how far from home its other bucket lies, as a fraction of the rows. These are
/// the fractional parts of the square roots of the first primes: any unrelated numbers would do.
const STEPS: [u32; CLASSES] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
    0xcbbb9d5d, 0x629a292a, 0x9159015a, 0x152fecd8, 0x67332667, 0x8eb44a87, 0xdb0c2e0d,
];

/// Moves one entry, given the lock of its home. Returns whether it could.
pub(super) type Move<'a, 'f> = dyn Fn(&mut Locked<'a>) -> bool + 'f;

/// The buckets of one partition, at one size.
#[derive(Clone, Copy)]
pub struct Column<'a> {
    pub(super) buckets: &'a [Bucket],
    pub(super) first: usize,
    pub(super) stride: usize,
    pub(super) rows: usize,
    pub(super) shift: u32,
}

/// The entry in `slot` of row `from` could move to row `to`, once step `after` needs its slot.
#[derive(Clone, Copy)]
struct Step {
    from: usize,
    slot: usize,
    tag: Tag,
    to: usize,
    after: Option<usize>,
}

impl<'a> Column<'a> {
    #[inline(always)]
    pub(super) fn bucket(&self, row: usize) -> &'a Bucket {
        &self.buckets[self.first + row * self.stride]
    }

    #[inline(always)]
    pub(super) fn home(self, row: usize, tag: Tag) -> Home<'a> {
        Home::new(self, row, tag)
    }

    #[inline(always)]
    pub(super) fn offset(&self, bucket: &Bucket, slot: usize) -> Offset {
        Offset(bucket.place(slot) << self.shift)
    }

    #[inline(always)]
    fn step(&self, class: usize) -> usize {
        1 + ((STEPS[class] as usize * self.rows.saturating_sub(1)) >> 32)
    }

    /// Where entries of `class` go when they leave the home `row`.
    #[inline(always)]
    pub(super) fn away_row(&self, row: usize, class: usize) -> usize {
        let away = row + self.step(class);
        if away >= self.rows { away - self.rows } else { away }
    }

    /// The home of an entry with `tag` that lies in `row`.
    fn home_row(&self, row: usize, tag: Tag) -> usize {
        if !tag.is_away() {
            return row;
        }
        let home = row + self.rows - self.step(tag.class());
        if home >= self.rows { home - self.rows } else { home }
    }

    /// Searches breadth-first for moves that free a slot in one of `rows`, and makes them, last
    /// first. `under_lock` must call a move with the lock of the home that it is given, or return
    /// false. The result is false if there are no such moves.
    pub(super) fn make_room(
        &self,
        rows: [usize; 2],
        effort: usize,
        mut under_lock: impl FnMut(Home<'a>, &Move<'a, '_>) -> bool,
    ) -> bool {
        let has_room = |row| self.bucket(row).matching(Tag::EMPTY).next().is_some();
        let mut steps = Vec::with_capacity(2 * SLOTS);
        for row in rows {
            if !self.list_steps(row, None, &mut steps) {
                return true;
            }
        }
        // Bringing an entry home makes its reads faster, and sending one away makes them slower.
        steps.sort_by_key(|step| !step.tag.is_away());
        steps.iter().for_each(|step| self.bucket(step.to).touch());
        let mut last = 0;
        while !has_room(steps[last].to) {
            if steps.len() < effort && !self.list_steps(steps[last].to, Some(last), &mut steps) {
                break;
            }
            last += 1;
            if last == steps.len() {
                return false;
            }
        }
        let mut next = Some(last);
        while let Some(Step { from, slot, tag, after, .. }) = next.map(|i| steps[i]) {
            // The search held no lock. If it has gone stale, the caller tries again.
            let moved = under_lock(self.home(self.home_row(from, tag), tag.at_home()), &|owner| {
                self.bucket(from).tag(slot) == tag && owner.displace(self.bucket(from), slot, tag)
            });
            next = after.filter(|_| moved);
        }
        true
    }

    /// Lists the moves out of the row `from`. Returns false if it has a free slot after all.
    fn list_steps(&self, from: usize, after: Option<usize>, steps: &mut Vec<Step>) -> bool {
        let tags = self.bucket(from).tags();
        if (0..SLOTS).any(|slot| tags.get(slot) == Tag::EMPTY) {
            return false;
        }
        for slot in 0..SLOTS {
            let tag = tags.get(slot);
            let to = match tag.is_away() {
                true => self.home_row(from, tag),
                false => self.away_row(from, tag.class()),
            };
            steps.push(Step { from, slot, tag, to, after });
        }
        true
    }
}
