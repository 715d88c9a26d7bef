//! What callers can ask about commits. A store that has none answers too.

use super::errand::Wait;
use crate::disk::Snapshot;
use crate::store::Engine;
use crate::store::space::{Halt, Progress};
use nibble_layout::commit::{Commit, CommitStatus};
use nibble_layout::error::{Error, ErrorKind, Result};

impl Engine {
    /// The commit of this thread's last write.
    pub fn last_commit(&self) -> Commit {
        self.logs.epochs.local().notebook.last()
    }

    /// The same, if it has written since the last call.
    #[inline(always)]
    pub fn take_last_commit(&self) -> Option<Commit> {
        self.logs.durable.as_ref()?;
        Some(self.logs.epochs.local().notebook.take_last()).filter(|&commit| commit != Commit::NONE)
    }

    /// Whether the reply to a write must wait for its commit.
    #[inline(always)]
    pub fn is_sync(&self) -> bool {
        self.logs.durable.as_ref().is_some_and(|durable| durable.is_sync)
    }

    /// Succeeds once the commit of a write is durable.
    pub fn await_commit(&self, commit: Commit, progress: &Progress) -> Result<(), Halt> {
        self.durable().commits.wait(commit, progress)
    }

    /// The last durable commit. Pools have none, since each write is durable by itself.
    pub fn durable_commit(&self) -> Result<Commit> {
        match &self.logs.durable {
            Some(durable) => Ok(durable.commits.durable()),
            None if self.logs.memory.pools().is_some() => Ok(Commit::NONE),
            None => Err(Error::new(
                ErrorKind::Unsupported,
                "the store keeps its data in memory alone; give it --data-dir",
            )),
        }
    }

    /// When the last commit became durable, in milliseconds since 1970, if writes still await one.
    pub fn unsaved_since(&self) -> Option<u64> {
        let commits = &self.logs.durable.as_ref()?.commits;
        commits.is_pending().then(|| commits.time())
    }

    /// Why writes that await a commit cannot get it.
    pub fn unsaved_fault(&self) -> Option<Error> {
        self.unsaved_since().and_then(|_| self.durable().commits.fault())
    }

    /// Has all writes so far committed without delay.
    pub fn hurry(&self) -> Result<()> {
        self.logs
            .durable
            .as_ref()
            .inspect(|durable| durable.commits.hurry(durable.commits.newest()));
        self.durable_commit().map(drop)
    }

    /// Succeeds once all writes before the first try are durable.
    pub fn sync(&self, progress: &mut Progress) -> Result<Commit, Halt> {
        if let Some(durable) = &self.logs.durable {
            let commit = *Wait::of(progress).commit.get_or_insert_with(|| durable.commits.newest());
            durable.commits.wait(commit, progress)?;
        }
        Ok(self.durable_commit()?)
    }

    pub fn commit_status(&self, commit: Commit) -> CommitStatus {
        match &self.logs.durable {
            _ if commit == Commit::NONE => CommitStatus::Durable,
            Some(durable) if commit < durable.commits.first => durable.directory.fate_of(commit),
            Some(durable) if commit <= durable.commits.durable() => CommitStatus::Durable,
            Some(durable) if commit <= durable.commits.newest() => CommitStatus::Pending,
            _ => CommitStatus::Unknown,
        }
    }

    pub(in crate::store) fn snapshot(&self) -> Result<Snapshot> {
        let refusal = || {
            Error::new(
                ErrorKind::Unsupported,
                "only a store with --data-dir can be backed up; use `nibble dump`",
            )
        };
        self.logs.durable.as_ref().ok_or_else(refusal)?.directory.snapshot()
    }
}
