//! A commit that takes no more writes: finding the last note of each key, and writing those.

use super::notebook::{Note, Notes, Sheet};
use crate::disk::{Entry, Front, Heading, MAX_INLINE, Writer};
use crate::store::log::Pin;
use nibble_layout::commit::Commit;
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use nibble_layout::record::Expiry;
use nibble_layout::sync::prefetch;
use std::collections::BTreeMap;

/// How many notes are looked up together.
const GROUP: usize = 32;

pub(super) struct Cut {
    pub heading: Heading,
    pub sheets: Vec<Sheet>,
    /// The notes that count.
    pub count: usize,
    pins: BTreeMap<Box<[u8]>, Pin>,
}

/// The front of an entry, its key, and the rest.
#[inline(always)]
fn split(mut entry: &[u8]) -> (Front, &[u8], &[u8]) {
    let front = Front::decode(&mut entry).expect("a note holds an entry");
    (front, &entry[..front.key_len], &entry[front.key_len..])
}

impl Cut {
    pub fn new(commit: Commit, clears: bool, pins: BTreeMap<Box<[u8]>, Pin>) -> Self {
        Self {
            heading: Heading { commit, time: Expiry::now().0, clears },
            sheets: Vec::new(),
            count: 0,
            pins,
        }
    }

    pub fn add(&mut self, notes: Notes) {
        self.sheets.extend(notes.sheets);
        self.count += notes.count;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0 && !self.heading.clears
    }

    /// The bytes of its large values.
    pub fn pinned(&self) -> usize {
        self.pins.values().map(|pin| pin.bytes().len()).sum()
    }

    /// Marks all notes but the last of each key, and tells `visit` the hash of each key. `table` is
    /// scratch space. A cell of it holds 24 bits of a hash, a sheet, and a place in that.
    pub fn sift(&mut self, table: &mut Vec<u64>, mut visit: impl FnMut(Hash)) {
        let cells = self.count + self.count / 2 + 1;
        table.clear();
        table.reserve_exact(cells);
        table.resize(cells, 0);
        let mut group = Vec::with_capacity(GROUP);
        for number in 0..self.sheets.len() {
            let mut at = 0;
            while at < self.sheets[number].len() {
                while group.len() < GROUP
                    && let Some(note) = Note::at(&self.sheets[number], at)
                {
                    let cell = ((u128::from(note.hash.0) * cells as u128) >> 64) as usize;
                    prefetch(&raw const table[cell]);
                    group.push((note, at, cell));
                    at += note.span();
                }
                for (note, at, mut cell) in group.drain(..) {
                    let ours = (note.hash.0 | 1) << 40 | (number << 16 | at) as u64;
                    loop {
                        let other = table[cell];
                        if other == 0 {
                            table[cell] = ours;
                            break visit(note.hash);
                        } else if (other ^ ours) >> 40 == 0
                            && let Some(later) = self.settle(other, ours)
                        {
                            break table[cell] = later;
                        }
                        cell = if cell + 1 == cells { 0 } else { cell + 1 };
                    }
                }
            }
        }
    }

    /// If the notes in two cells have the same key, marks the earlier and returns the later.
    #[inline]
    fn settle(&mut self, one: u64, other: u64) -> Option<u64> {
        let place = |cell: u64| ((cell << 24 >> 40) as usize, cell as u16 as usize);
        let [first, second] = [one, other].map(place).map(|(number, at)| {
            let note = Note::at(&self.sheets[number], at).expect("a cell points to a note");
            (note.order, split(note.entry(&self.sheets[number], at)).1)
        });
        (first.1 == second.1).then_some(())?;
        let (earlier, later) = if first.0.follows(second.0) { (other, one) } else { (one, other) };
        Note::supersede(&mut self.sheets[place(earlier).0], place(earlier).1);
        self.count -= 1;
        Some(later)
    }

    pub fn write(&self, writer: &mut Writer) -> Result<()> {
        for sheet in &self.sheets {
            let mut at = 0;
            while let Some(note) = Note::at(sheet, at) {
                let entry = note.entry(sheet, at);
                at += note.span();
                if note.is_superseded() {
                    continue;
                } else if entry.len() <= MAX_INLINE && !note.is_pinned() {
                    writer.encoded(entry)?;
                } else {
                    let (front, key, value) = split(entry);
                    let value = if note.is_pinned() { self.pins[key].bytes() } else { value };
                    assert_eq!(
                        value.len(),
                        front.value_len,
                        "the last note of a key has its last pin"
                    );
                    writer.entry(Entry::new(key, value, front.meta))?;
                }
            }
        }
        Ok(())
    }
}
