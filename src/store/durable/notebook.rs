//! One thread's writes, as they will be committed. No other writer touches it.
//!
//! ```text
//! note: | hash u64 | order u64 | state and length u32 | the entry, as a block has it |
//! ```

use super::gate::Gate;
use super::journal::Open;
use super::lock;
use crate::disk::Entry;
use nibble_layout::commit::Commit;
use nibble_layout::hash::Hash;
use nibble_layout::index::Order;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

const HEADER: usize = 20;
/// The value is not in the note, but under a pin.
const PINNED: u32 = 1 << 31;
/// A later note of the same commit has the same key.
const SUPERSEDED: u32 = 1 << 30;
/// How many keys a notebook remembers, so that a hot one takes a single note.
const RECENT: usize = 4096;

/// Notes. Each starts within the first 64 KiB.
pub(super) type Sheet = Vec<u8>;

/// The header of a note.
#[derive(Clone, Copy)]
pub(super) struct Note {
    pub hash: Hash,
    pub order: Order,
    word: u32,
}

impl Note {
    #[inline(always)]
    pub fn at(sheet: &[u8], at: usize) -> Option<Self> {
        let (hash, rest) = sheet[at..].split_first_chunk()?;
        let (order, rest) = rest.split_first_chunk()?;
        let (hash, order) = (Hash(u64::from_le_bytes(*hash)), Order(u64::from_le_bytes(*order)));
        Some(Self { hash, order, word: u32::from_le_bytes(*rest.first_chunk()?) })
    }

    #[inline(always)]
    fn encode(self) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        bytes[..8].copy_from_slice(&self.hash.0.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.order.0.to_le_bytes());
        bytes[16..].copy_from_slice(&self.word.to_le_bytes());
        bytes
    }

    /// The bytes up to the next note.
    #[inline(always)]
    pub fn span(self) -> usize {
        HEADER + (self.word & !(PINNED | SUPERSEDED)) as usize
    }

    #[inline(always)]
    pub fn entry(self, sheet: &[u8], at: usize) -> &[u8] {
        &sheet[at + HEADER..at + self.span()]
    }

    #[inline(always)]
    pub fn is_pinned(self) -> bool {
        self.word & PINNED != 0
    }

    #[inline(always)]
    pub fn is_superseded(self) -> bool {
        self.word & SUPERSEDED != 0
    }

    #[inline(always)]
    pub fn supersede(sheet: &mut [u8], at: usize) {
        sheet[at + HEADER - 1] |= (SUPERSEDED >> 24) as u8;
    }
}

/// The notes of one commit.
#[derive(Default)]
pub(super) struct Notes {
    pub sheets: Vec<Sheet>,
    pub count: usize,
}

#[derive(Default)]
pub(super) struct Book {
    /// The commit that `notes` belong to.
    pub open: Open,
    pub notes: Notes,
    /// Those of the commit before, if the committer has yet to take them.
    pub closed: Notes,
    /// By the low bits of a hash: its high half, and the sheet and place of its last note.
    recent: Vec<[u32; 2]>,
}

#[derive(Default)]
pub(crate) struct Notebook {
    book: Mutex<Book>,
    /// The commit of the thread's last write.
    last: AtomicU64,
}

impl Notebook {
    #[inline(always)]
    pub(super) fn open(&self) -> MutexGuard<'_, Book> {
        lock(&self.book)
    }

    #[inline(always)]
    pub(super) fn set_last(&self, commit: Commit) {
        self.last.store(commit.into(), Relaxed);
    }

    #[inline(always)]
    pub fn last(&self) -> Commit {
        self.last.load(Relaxed).into()
    }

    /// The same, and the next call knows only of later writes.
    #[inline(always)]
    pub fn take_last(&self) -> Commit {
        (self.last(), self.set_last(Commit::NONE)).0
    }
}

impl Book {
    /// Begins the notes of another commit.
    pub fn turn_to(&mut self, open: Open) {
        if self.notes.count > 0 {
            assert_eq!(self.closed.count, 0, "a commit is collected before the next is cut");
            self.closed = std::mem::take(&mut self.notes);
        }
        self.recent.clear();
        self.recent.resize(RECENT, [0, u32::MAX]);
        self.open = open;
    }

    /// Takes the notes of the open commit.
    pub fn tear_out(&mut self) -> Notes {
        self.open = Open::default();
        std::mem::take(&mut self.notes)
    }

    /// Notes the new state of a key. An entry that lacks its value has that under a pin.
    #[inline(always)]
    pub fn write(&mut self, gate: &Gate, hash: Hash, order: Order, entry: Entry<'_>) {
        let (front, front_len) = entry.front().encode();
        let (front, Entry { key, value, .. }) = (&front[..front_len], entry);
        let len = front.len() + key.len() + value.len();
        let note = Note {
            hash,
            order,
            word: len as u32 | if value.len() < entry.len { PINNED } else { 0 },
        };
        let ([tag, place], sheets) =
            (&mut self.recent[hash.0 as usize % RECENT], &mut self.notes.sheets);
        if *tag == (hash.0 >> 32) as u32
            && let Some(sheet) = sheets.get_mut(*place as usize >> 16)
            && let at = *place as u16 as usize
            && Note::at(sheet, at).is_some_and(|old| old.word == note.word)
            && let (header, old) = sheet[at..at + note.span()].split_at_mut(HEADER)
            && let (name, room) = old.split_at_mut(front.len() + key.len())
            && name[..front.len()].iter().eq(front)
            && name[front.len()..] == *key
        {
            header.copy_from_slice(&note.encode());
            return room.copy_from_slice(value);
        }
        if sheets.last().is_none_or(|sheet| {
            sheet.capacity() - sheet.len() < note.span() || sheet.len() >= 1 << 16
        }) {
            sheets.push(gate.take_sheet(note.span()));
        }
        let (number, sheet) = (sheets.len() - 1, sheets.last_mut().expect("one was added"));
        (*tag, *place) = (
            (hash.0 >> 32) as u32,
            if number < 0xffff { (number << 16 | sheet.len()) as u32 } else { u32::MAX },
        );
        sheet.extend_from_slice(&note.encode());
        sheet.extend(front.iter().copied());
        sheet.extend_from_slice(key);
        sheet.extend_from_slice(value);
        self.notes.count += 1;
    }
}
