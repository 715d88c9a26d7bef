//! Runs the commands of a wire protocol: in stages, a group under one epoch, and without waiting.
//!
//! In a pool, what a session has written is durable once the session is dropped. No reply may be
//! sent before that.

use super::Engine;
use super::durable::{Filter, Listing};
use super::entry::{Entry, Held, Provisions};
use super::key::Direct;
use super::log::{Draft, HeadId};
use super::ops::Attempt;
use super::pinned::Pinned;
use super::space::{Account, Halt, Progress};
use super::stall::Stall;
use super::transaction::{Outcome, Scope, Transaction};
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::Hash;
use nibble_layout::limits;
use nibble_layout::read::Found;
use nibble_layout::stages::Staged;
use nibble_layout::target::{Framed, Hit};
use std::rc::Rc;
use std::sync::Arc;

/// What a connection keeps from one session to the next.
pub(crate) struct Caller {
    pub progress: Progress,
    pub account: Rc<Account>,
    provisions: Provisions,
}

impl Caller {
    pub fn new(account: Rc<Account>) -> Self {
        Self { progress: Progress::default(), account, provisions: Provisions::default() }
    }

    /// Gives up the place in the queue, and all that was gathered for the current command.
    pub fn stand_aside(&mut self) {
        self.progress.stand_aside();
        (self.provisions, self.progress.holds.drafts) = Default::default();
    }
}

/// One connection's turn at the store.
pub(crate) struct Session<'a> {
    engine: &'a Engine,
    caller: &'a mut Caller,
    pinned: Option<Pinned<'a>>,
    staged: Staged<'a>,
}

impl<'a> Session<'a> {
    pub fn new(engine: &'a Engine, caller: &'a mut Caller) -> Self {
        Self { engine, caller, pinned: None, staged: Staged::new(engine.image()) }
    }

    pub fn account(&self) -> &Rc<Account> {
        &self.caller.account
    }

    /// Commits and unpins. The result may then be used for what takes long, or pins by itself.
    pub fn pause(&mut self) -> &'a Engine {
        self.pinned = None;
        self.engine
    }

    /// What a write of `key` would be refused with.
    #[inline(always)]
    pub fn refusal(&self, key: &[u8]) -> Option<Error> {
        let most = self.engine.logs.plan.key_max;
        match self.caller.progress.denial {
            Some(denial) => Some(denial()),
            None => (key.len() > most).then(|| limits::too_large("key", key.len(), most)),
        }
    }

    /// Fetches the memory of up to a group of keys. Later calls name them by their position.
    #[inline(always)]
    pub fn stage<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        let engine = self.pause();
        self.pinned = Some(engine.pin_for(None, &mut self.caller.progress));
        self.staged.fetch(keys);
    }

    /// Tries to append the value of a staged key to `out` without its lock, after what `front` adds.
    /// `front` may decline the value. Unless this is a hit, the caller must truncate `out`.
    #[inline(always)]
    pub fn try_read(
        &mut self,
        (nth, key): (usize, &[u8]),
        out: &mut Vec<u8>,
        front: impl FnMut(Hit, &mut Vec<u8>) -> bool,
    ) -> Found {
        let mut reply = Framed::new(out, front);
        let found = self.engine.image().read_sighted(key, self.staged.sighting(nth), &mut reply);
        let found = if reply.is_declined() { Found::Busy } else { found };
        if found != Found::Busy && self.awaits_disk() {
            // The command had waited for this key.
            self.caller.progress.finish(false);
        }
        found
    }

    /// Tries the shortest way to put a staged key, which expires after `ttl` milliseconds if that is
    /// given. Returns whether it did.
    #[inline(never)]
    pub fn try_put(
        &mut self,
        (nth, key): (usize, &[u8]),
        value: &[u8],
        ttl: Option<u64>,
        flags: u32,
    ) -> bool {
        let (progress, sighting) = (&mut self.caller.progress, self.staged.sighting(nth));
        let Some(pinned) = self.pinned.as_mut().filter(|_| progress.denial.is_none()) else {
            return false;
        };
        let is_done = pinned.try_put(&self.engine.logs, sighting, (key, value), ttl, flags);
        if is_done {
            progress.finish(false);
        }
        is_done
    }

    /// Calls `act` with `key` locked, again after each stall. `nth` is its position if it is staged,
    /// and `given` the value that the request brings.
    #[inline]
    pub fn with_key<T>(
        &mut self,
        (nth, key): (Option<usize>, &[u8]),
        given: &[u8],
        mut act: impl FnMut(&mut Direct<'_, '_, '_>) -> Result<T, Stall>,
    ) -> Result<T, Halt> {
        let (engine, logs) = (self.engine, &self.engine.logs);
        let hash =
            nth.map_or_else(|| engine.image().hash(key), |nth| self.staged.sighting(nth).hash());
        loop {
            let (refusal, progress) = (self.refusal(key), &mut self.caller.progress);
            let pinned = self.pinned.get_or_insert_with(|| engine.pin_for(None, progress));
            pinned.forget_time();
            let head = pinned.head;
            let attempt =
                Attempt { logs, head, socket: None, streamed: None, draft: &mut progress.draft };
            match Entry::with_key(logs, pinned, (hash, key), |entry| {
                let mut key = Direct { entry, attempt, refusal, given, is_cold: false.into() };
                let result = act(&mut key);
                if key.is_cold.get() { Err(Stall::Cold) } else { result }
            }) {
                Ok(result) => {
                    progress.finish(false);
                    return Ok(result);
                }
                Err(stall) => self.relieve(stall, (key, given), Some(head))?,
            }
        }
    }

    /// Calls `act`, which needs nothing but memory, again after each stall.
    pub fn with_memory<T>(
        &mut self,
        mut act: impl FnMut(&mut Self) -> Result<T, Stall>,
    ) -> Result<T, Halt> {
        loop {
            match act(self) {
                Ok(result) => return Ok(result),
                Err(stall) => self.relieve(stall, (&[], &[]), None)?,
            }
        }
    }

    /// Calls `body` with the keys of `scope` locked, again after each stall, and then stores all its
    /// changes at once. After an error, none is stored.
    pub fn transact<T>(
        &mut self,
        scope: Scope<'_>,
        mut body: impl FnMut(&mut Transaction<'_, '_>) -> Result<T, Stall>,
    ) -> Result<T, Halt> {
        let (engine, mut claim) = (self.pause(), self.account().claim());
        self.with_memory(|_| claim.resize(scope.keys.len() * size_of::<(Hash, &[u8])>()))?;
        let mut keys: Vec<_> =
            scope.keys.iter().map(|&key| (engine.image().hash(key), key)).collect();
        keys.sort_unstable();
        keys.dedup();
        self.with_memory(|_| claim.add(keys.len() * Transaction::KEY_BYTES))?;
        loop {
            let Caller { progress, account, provisions } = &mut *self.caller;
            let standstill = scope.is_whole.then(|| engine.stand_still());
            let (pinned, mut scratch) = (engine.pin_for(None, progress), account.claim());
            let head = pinned.head;
            let attempt = Held::lock(engine, standstill, pinned, &keys).and_then(|mut held| {
                let mut transaction =
                    Transaction::new(engine, &held, keys.len(), scope.source, &mut scratch);
                let result = body(&mut transaction);
                let result = transaction.check_cold().and(result)?;
                let Outcome { changes, clears } = transaction.finish(provisions)?;
                match progress.denial {
                    _ if changes.is_empty() && !clears => {}
                    Some(denial) => return Err(denial().into()),
                    None => held.apply(&changes, clears, provisions, &mut scratch)?,
                }
                Ok(result)
            });
            drop(scratch);
            match attempt {
                Ok(result) => {
                    self.caller.stand_aside();
                    return Ok(result);
                }
                Err(stall) => self.relieve(stall, (&[], &[]), Some(head))?,
            }
        }
    }

    /// Removes all keys.
    pub fn clear(&mut self) -> Result<()> {
        self.refusal(&[]).map_or(Ok(()), Err).map(|()| self.pause().clear())
    }

    /// The number of keys, with those that have expired and are not yet removed.
    pub fn count(&mut self) -> Result<u64, Halt> {
        self.pause().count(&mut self.caller.progress)
    }

    /// Lists keys that may not all be in memory. The caller must `finish` afterwards.
    pub fn list(&mut self, filter: impl FnOnce() -> Filter) -> Result<Arc<Listing>, Halt> {
        self.pause().list(filter, &mut self.caller.progress)
    }

    /// Succeeds once all writes so far are durable. The caller must `finish` afterwards.
    pub fn sync(&mut self) -> Result<(), Halt> {
        self.pause().sync(&mut self.caller.progress).map(drop)
    }

    /// Whether the current command waits for the disk.
    pub fn awaits_disk(&self) -> bool {
        self.caller.progress.wait.is_some()
    }

    /// Ends a command that is about no key.
    pub fn finish(&mut self) {
        self.caller.stand_aside();
    }

    /// If a command has just begun to wait for its key, has those of later ones fetched with it.
    pub fn fetch_ahead<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        self.pause().fetch_ahead(keys, &mut self.caller.progress);
    }

    /// Unpins, and gets the command what it lacks.
    #[inline(never)]
    fn relieve(
        &mut self,
        stall: Stall,
        request: (&[u8], &[u8]),
        head: Option<HeadId>,
    ) -> Result<(), Halt> {
        let (engine, Caller { progress, account, provisions }) = (self.pause(), &mut *self.caller);
        let relieved = match (stall, head) {
            (Stall::Memory(total), _) => account.cover(total, progress),
            (Stall::Failed(error), _) => Err(error.into()),
            (Stall::Parked, _) => Err(Halt::Parked),
            (Stall::Lacks(lack), Some(head)) => engine.provide(lack, head, provisions, progress),
            (stall, Some(head)) => engine.relieve(stall, request, head, progress),
            (_, None) => Err(Halt::Busy),
        };
        match relieved {
            Ok(()) => {}
            Err(Halt::Failed(_)) => self.caller.stand_aside(),
            Err(_) => {
                provisions.spare = Default::default();
                // In a pool, its own drafts may be what keeps the free room apart.
                if progress.blocked_since.is_some()
                    && provisions.drafts.iter_mut().any(Draft::slide)
                {
                    progress.blocked_since = None;
                }
            }
        }
        relieved
    }
}
