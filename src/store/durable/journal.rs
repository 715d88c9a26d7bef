//! Which commit a write belongs to.
//!
//! A writer reads the number of the open commit while it holds its key's lock and its notebook. So
//! whatever it has read or done before is in that commit or an earlier one. The committer raises the
//! number and then takes each notebook in turn, which leaves no writer of the old commit behind.

use super::cut::Cut;
use super::notebook::{Book, Notebook};
use super::{Durable, lock};
use crate::disk::Entry;
use crate::store::log::{Logs, Pin};
use crossbeam_utils::CachePadded;
use nibble_layout::commit::Commit;
use nibble_layout::hash::Hash;
use nibble_layout::index::Order;
use nibble_layout::record::Record;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Mutex, MutexGuard};

/// The open commit, with what a writer must know of its generation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Open(u64);

impl Open {
    fn new(commit: Commit, generation: u64, is_tracked: bool) -> Self {
        Self(u64::from(commit) << 2 | u64::from(is_tracked) << 1 | (generation % 2))
    }

    #[inline(always)]
    pub fn commit(self) -> Commit {
        (self.0 >> 2).into()
    }

    /// Whether written keys are marked as dirty.
    #[inline(always)]
    pub fn is_tracked(self) -> bool {
        self.0 & 2 != 0
    }

    /// A number that is odd just if the generation's is.
    #[inline(always)]
    pub fn parity(self) -> u64 {
        self.0 & 1
    }
}

/// What the open commit has beside the notebooks.
pub(super) struct Shared {
    generation: u64,
    /// The large values that it has written, by their keys.
    pins: BTreeMap<Box<[u8]>, Pin>,
    clears: bool,
}

pub(crate) struct Journal {
    open: CachePadded<AtomicU64>,
    /// Holding it keeps the commit open. It is taken after key locks and before a notebook.
    shared: Mutex<Shared>,
}

impl Journal {
    pub(super) fn new(first: Commit) -> Self {
        let shared = Mutex::new(Shared { generation: 1, pins: BTreeMap::new(), clears: false });
        Self { open: CachePadded::new(Open::new(first, 1, true).0.into()), shared }
    }

    #[inline(always)]
    pub(super) fn open(&self) -> Open {
        Open(self.open.load(Relaxed))
    }

    /// The open generation.
    pub(super) fn generation(&self) -> u64 {
        lock(&self.shared).generation
    }

    /// Begins a generation while the store has no writers yet.
    pub(super) fn skip_generation(&self, is_tracked: bool) {
        let mut shared = lock(&self.shared);
        shared.generation += 1;
        self.open.store(Open::new(self.open().commit(), shared.generation, is_tracked).0, SeqCst);
    }

    /// Has the first generation untracked, in a store that has no keys and no writers yet.
    pub(super) fn stop_tracking(&self) {
        self.open.store(Open::new(self.open().commit(), 1, false).0, SeqCst);
    }

    /// Ends the open commit. With `next`, which says whether that is tracked, it ends the generation
    /// too. The last commit must have been written.
    pub(super) fn cut(&self, logs: &Logs, next: Option<bool>) -> Cut {
        let (mut shared, old) = (lock(&self.shared), self.open());
        shared.generation += u64::from(next.is_some());
        let new = Open::new(
            (u64::from(old.commit()) + 1).into(),
            shared.generation,
            next.unwrap_or(old.is_tracked()),
        );
        self.open.store(new.0, Relaxed);
        // Pairs with the fence of a pin: a thread whose notebook we miss sees the new number.
        fence(SeqCst);
        let mut cut = Cut::new(
            old.commit(),
            std::mem::take(&mut shared.clears),
            std::mem::take(&mut shared.pins),
        );
        for local in logs.epochs.locals() {
            let mut book = local.notebook.open();
            cut.add(if book.open == old {
                book.tear_out()
            } else {
                std::mem::take(&mut book.closed)
            });
        }
        cut
    }

    /// Lets go of the pins of a commit that will never be written.
    pub(super) fn abandon(&self) {
        lock(&self.shared).pins.clear();
    }
}

/// The right to note writes. All that one pen notes is in one commit.
pub(crate) struct Pen<'a> {
    durable: &'a Durable,
    book: MutexGuard<'a, Book>,
    shared: Option<MutexGuard<'a, Shared>>,
}

impl Durable {
    /// The caller is pinned, and holds the locks of the keys. It `has_pins` if a value is large.
    #[inline(always)]
    pub fn pen<'a>(&'a self, notebook: &'a Notebook, has_pins: bool) -> Pen<'a> {
        self.pen_with(notebook, has_pins.then(|| lock(&self.journal.shared)))
    }

    #[inline(always)]
    fn pen_with<'a>(
        &'a self,
        notebook: &'a Notebook,
        shared: Option<MutexGuard<'a, Shared>>,
    ) -> Pen<'a> {
        let mut book = notebook.open();
        let open = self.journal.open();
        if book.open != open {
            self.turn(&mut book, open);
        }
        notebook.set_last(open.commit());
        Pen { durable: self, book, shared }
    }

    #[cold]
    fn turn(&self, book: &mut Book, open: Open) {
        book.turn_to(open);
        self.commits.note_write(open.commit());
    }

    /// A pen that has noted the removal of all keys. The whole index must be frozen.
    pub fn pen_after_clear<'a>(&'a self, logs: &Logs, notebook: &'a Notebook) -> Pen<'a> {
        let mut shared = lock(&self.journal.shared);
        for local in logs.epochs.locals() {
            let sheets = local.notebook.open().tear_out().sheets;
            self.gate.give_back(sheets, 0);
        }
        self.gate.give_back(
            Vec::new(),
            std::mem::take(&mut shared.pins).values().map(|pin| pin.bytes().len()).sum(),
        );
        shared.clears = true;
        self.tier.note_clear(shared.generation);
        self.pen_with(notebook, Some(shared))
    }

    /// A pen for a change to a large value where it lies, if nothing but the open commit holds
    /// that. The caller must then note the value again.
    pub fn pen_for_patch<'a>(
        &'a self,
        notebook: &'a Notebook,
        logs: &Logs,
        key: &[u8],
        record: Record,
        repin: impl FnOnce() -> Pin,
    ) -> Option<Pen<'a>> {
        let mut shared = lock(&self.journal.shared);
        let at = record.extent(logs.memory.image().log())?.at;
        let ours = shared.pins.get(key).filter(|pin| pin.at() == at).map(|pin| pin.bytes().len());
        let name = ours.and_then(|_| shared.pins.remove_entry(key)).map(|(name, _)| name);
        if !logs.is_unheld(record) {
            shared.pins.extend(name.map(|name| (name, repin())));
            return None;
        }
        self.gate.give_back(Vec::new(), ours.unwrap_or(0));
        Some(self.pen_with(notebook, Some(shared)))
    }
}

impl Pen<'_> {
    /// Notes the new state of a key.
    #[inline(always)]
    pub fn write(&mut self, hash: Hash, order: Order, entry: Entry<'_>) {
        if self.book.open.is_tracked() {
            self.durable.tier.mark(hash, self.book.open.parity());
        }
        self.book.write(&self.durable.gate, hash, order, entry);
    }

    /// The same for a value that stays where it is until it has been written.
    pub fn write_pinned(&mut self, hash: Hash, order: Order, entry: Entry<'_>, pin: Pin) {
        let pins = &mut self.shared.as_mut().expect("the pen is for large values").pins;
        let replaced = pins.insert(entry.key.into(), pin).map_or(0, |old| old.bytes().len());
        self.durable.gate.owe(entry.len, replaced);
        self.write(hash, order, Entry { value: &[], ..entry });
    }
}
