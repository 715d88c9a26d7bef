//! A store with one key in each slot. A value is the id of the write that made it.

use crate::{CommitNumber, Progress, Shard, Slot};
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteId(pub usize);

pub type Values = BTreeMap<Slot, WriteId>;

/// A commit with the state after it, and through `previous` the whole log up to it.
#[derive(Default)]
pub struct Log {
    pub number: CommitNumber,
    pub values: Values,
    previous: Option<Rc<Log>>,
}

impl Log {
    /// The log without its commits above `commit`.
    pub fn up_to(self: &Rc<Self>, commit: CommitNumber) -> &Rc<Self> {
        let mut log = self;
        while log.number > commit {
            log = log.previous.as_ref().expect("a log starts at zero");
        }
        log
    }
}

pub struct Store {
    /// The sealed commits.
    pub log: Rc<Log>,
    /// The last commit on disk.
    pub durable: CommitNumber,
    pub values: Values,
    pub open: CommitNumber,
    dirty: bool,
    pub has_failed: bool,
    /// Where a rollback went back to, until the host has taken note.
    pub rolled_back_to: Option<CommitNumber>,
    /// False if a rollback leaves the undone commits in the log, before its own.
    truncates: bool,
}

impl Store {
    pub fn recover(disk: &Rc<Log>, truncates: bool) -> Self {
        Self {
            log: disk.clone(),
            durable: disk.number,
            values: disk.values.clone(),
            open: disk.number.next(),
            dirty: false,
            has_failed: false,
            rolled_back_to: None,
            truncates,
        }
    }

    pub fn write(&mut self, slot: Slot, value: WriteId) {
        self.values.insert(slot, value);
        self.dirty = true;
    }

    /// Takes the log of the shard's primary.
    pub fn follow(&mut self, log: &Rc<Log>) {
        if log.number > self.log.number {
            *self = Self { durable: self.durable, ..Self::recover(log, self.truncates) };
        }
    }

    fn seal(&mut self, number: CommitNumber) {
        let previous = Some(self.log.clone());
        self.log = Rc::new(Log { number, values: self.values.clone(), previous });
        self.dirty = false;
    }
}

impl Shard for Store {
    fn progress(&self) -> Progress {
        let Self { open, dirty, durable, .. } = *self;
        Progress { open, dirty, sealed: self.log.number, durable }
    }

    fn advance(&mut self, open: CommitNumber) {
        if open > self.open {
            if self.dirty {
                self.seal(self.open);
            }
            self.open = open;
        }
    }

    fn roll_back(&mut self, to: CommitNumber, record: CommitNumber) {
        let kept = self.log.up_to(to).clone();
        self.values = kept.values.clone();
        if self.truncates {
            self.log = kept;
        }
        self.seal(record);
        self.open = record.next();
        self.rolled_back_to = Some(to);
        self.has_failed = false;
    }

    fn has_lost_writes(&self) -> bool {
        self.has_failed
    }

    fn retain(&mut self, owned: &[Slot]) {
        let before = self.values.len();
        self.values.retain(|slot, _| owned.contains(slot));
        self.dirty |= self.values.len() < before;
    }
}
