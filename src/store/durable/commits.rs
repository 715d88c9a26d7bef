//! How far commits have got, and who waits for one.

use super::{Bell, lock};
use crate::store::space::{Halt, Progress};
use crossbeam_utils::CachePadded;
use nibble_layout::commit::Commit;
use nibble_layout::error::Error;
use nibble_layout::record::Expiry;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;

#[derive(Default)]
struct Waiting {
    waiters: Vec<(Commit, Waker)>,
    /// Why the last try at a commit has failed.
    fault: Option<Error>,
}

pub(crate) struct Commits {
    /// The first number of this start.
    pub(super) first: Commit,
    /// The last commit that has a write, the last that is durable, and the last that someone wants.
    newest: AtomicU64,
    durable: AtomicU64,
    wanted: AtomicU64,
    /// When the last one became durable, or else when the store was opened, in milliseconds.
    time: AtomicU64,
    /// Waiters go by their core, so that they do not all take one lock.
    waiting: [CachePadded<Mutex<Waiting>>; 16],
    committer: Arc<Bell>,
}

impl Commits {
    pub(super) fn new(first: Commit, last: Commit, committer: Arc<Bell>) -> Self {
        let [newest, durable, wanted] = [(); 3].map(|()| AtomicU64::new(last.into()));
        Self {
            first,
            newest,
            durable,
            wanted,
            time: Expiry::now().0.into(),
            waiting: Default::default(),
            committer,
        }
    }

    pub fn newest(&self) -> Commit {
        self.newest.load(SeqCst).into()
    }

    #[inline]
    pub fn durable(&self) -> Commit {
        self.durable.load(SeqCst).into()
    }

    pub fn time(&self) -> u64 {
        self.time.load(SeqCst)
    }

    pub fn fault(&self) -> Option<Error> {
        lock(&self.waiting[0]).fault.clone()
    }

    /// Takes note that `commit` is not empty.
    pub(super) fn note_write(&self, commit: Commit) {
        if self.newest() < commit
            && self.newest.fetch_max(commit.into(), SeqCst) < u64::from(commit)
        {
            self.committer.ring();
        }
    }

    pub(super) fn is_pending(&self) -> bool {
        self.newest() > self.durable()
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.wanted.load(SeqCst) > self.durable.load(SeqCst)
    }

    /// Has `commit` made without delay.
    pub fn hurry(&self, commit: Commit) {
        if self.wanted.load(SeqCst) < u64::from(commit)
            && self.wanted.fetch_max(commit.into(), SeqCst) < u64::from(commit)
        {
            self.committer.ring();
        }
    }

    /// Succeeds once `commit`, which has a write, is durable. It fails while commits do.
    pub fn wait(&self, commit: Commit, progress: &Progress) -> Result<(), Halt> {
        if self.durable() >= commit {
            return Ok(());
        }
        self.hurry(commit);
        let list = &self.waiting[nibble_numa::current_core().0 % self.waiting.len()];
        let (mut waiting, waker) = (lock(list), progress.waker());
        if self.durable() >= commit {
            return Ok(());
        } else if let Some(fault) = &waiting.fault {
            return Err(fault.clone().into());
        } else if !waiting
            .waiters
            .iter()
            .any(|(other, known)| *other == commit && known.will_wake(&waker))
        {
            waiting.waiters.push((commit, waker));
        }
        Err(Halt::Parked)
    }

    /// Takes note of how a try at a commit has ended.
    pub(super) fn report(&self, outcome: Result<Commit, Error>) {
        let mut lists = self.waiting.each_ref().map(|list| lock(list));
        if let Ok(commit) = outcome {
            self.time.store(Expiry::now().0, SeqCst);
            self.durable.fetch_max(commit.into(), SeqCst);
        }
        let has_news =
            |(commit, _): &mut (Commit, Waker)| outcome.is_err() || *commit <= self.durable();
        let mut woken = Vec::new();
        for waiting in &mut lists {
            woken.extend(waiting.waiters.extract_if(.., has_news));
            waiting.fault = outcome.clone().err();
        }
        drop(lists);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
    }
}
