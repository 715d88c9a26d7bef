//! One client without its socket: input, protocol and output, and the memory that they take.

use super::hall::{Counts, Profile};
use super::input::{self, Input};
use super::output::{self, Output};
use super::{Context, Door, Hall, Next, Protocol, memcached, resp};
use crate::serve::access;
use crate::store::{Account, Caller, Engine, Halt, Session};
use std::sync::Arc;

/// What it may always claim: its buffers, and enough for a small transaction.
pub(super) const BASE: usize = input::BASE + output::BASE + (4 << 10);
/// All connections together may have one part in this many of the memory,
const SHARE: u64 = 2;
/// and one that may only read gets no more once they have this.
const READERS_SHARE: u64 = 8;
/// What a busy client keeps of the memory that it has needed.
const KEPT: usize = 256 << 10;
/// A turn ends after this many groups of requests, so that others get theirs.
const GROUPS: usize = 32;

/// What a conversation is part of.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub engine: &'a Engine,
    pub hall: &'a Hall,
    pub counts: &'a Counts,
}

pub(super) struct Conversation {
    pub input: Input,
    pub output: Output,
    protocol: Box<dyn Protocol>,
    pub caller: Caller,
}

impl Conversation {
    pub fn new(
        Setting { engine, hall, .. }: Setting<'_>,
        profile: Arc<Profile>,
        is_reader: bool,
    ) -> Self {
        let share = if is_reader { READERS_SHARE } else { SHARE };
        let (account, is_trusted) =
            (Account::new(engine.logs.clone(), BASE, share), hall.password.is_none());
        let protocol: Box<dyn Protocol> = match profile.door {
            Door::Resp => Box::new(resp::Client::new(profile, &account, is_trusted)),
            Door::Memcached => Box::new(memcached::Client::new(is_trusted)),
        };
        let (input, output) = (Input::new(account.claim()), Output::new(account.claim()));
        let mut caller = Caller::new(account);
        caller.progress.denial = is_reader.then_some(access::denial);
        Self { input, output, protocol, caller }
    }

    /// Runs some of the input. When this returns, all that has a reply is durable.
    #[inline]
    pub fn run(&mut self, Setting { engine, hall, counts }: Setting<'_>) -> Next {
        // In a pool, its own pin may be what keeps a command from getting room in one piece.
        self.output.avoids_pins = self.caller.progress.blocked_since.is_some();
        let session = Session::new(engine, &mut self.caller);
        let mut context = Context { session, out: &mut self.output, engine, hall, counts };
        for _ in 0..GROUPS {
            let (done, next) = self.protocol.run(self.input.unread(), &mut context);
            self.input.consume(done);
            if !matches!(next, Next::Again) {
                return next;
            }
        }
        Next::Again
    }

    /// Makes room in a full input, for `wanted` bytes if that is known.
    #[cold]
    pub fn grow_input(&mut self, engine: &Engine, wanted: Option<usize>) -> Result<(), Halt> {
        Session::new(engine, &mut self.caller).with_memory(|_| self.input.grow(wanted))
    }

    /// The same for a request that is not complete. If there is no memory, that request fails.
    pub fn admit_more(&mut self, engine: &Engine, wanted: Option<usize>) -> Next {
        match self.grow_input(engine, wanted) {
            Ok(()) => Next::Input(wanted),
            Err(Halt::Failed(error)) => {
                self.protocol.refuse(error);
                Next::Again
            }
            Err(halt) => Next::Retry(halt),
        }
    }

    /// Gives back the memory that it does not need. Some stays if it `is_busy`, and there is plenty.
    #[inline]
    pub fn shrink(&mut self, is_busy: bool) {
        let account = &self.caller.account;
        if account.exceeds_base() {
            let is_likely = is_busy && account.can_be_generous();
            self.input.shrink(is_likely);
            self.output.shrink(is_likely);
            account.trim(if is_likely { KEPT } else { 0 });
        }
    }

    /// Whether its client must not keep the daemon waiting.
    pub fn is_urgent(&self) -> bool {
        self.protocol.is_untrusted()
            || self.caller.account.used() > BASE + KEPT
            || self.output.holds_a_value()
    }

    pub fn is_untrusted(&self) -> bool {
        self.protocol.is_untrusted()
    }
}
