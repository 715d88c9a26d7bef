//! Holds one client's protocol session: its input, handler and output, and the memory that they
//! take. A session knows nothing of the socket.

use super::handler::{HandlerFactory, Next, ProtocolHandler, RequestContext};
use super::input::{self, Input};
use super::output::{self, Output};
use super::server_state::{ClientInfo, Counts, ServerState};
use crate::cluster::{Admission, Cluster};
use crate::serve::access;
use crate::store::{ConnectionQuota, Engine, Halt, SessionState};
use std::rc::Rc;
use std::sync::Arc;

/// The memory that a session may always claim: its buffers, and enough for a small transaction.
pub(super) const BASE: usize = input::BASE + output::BASE + (4 << 10);
/// All connections together may take the memory budget divided by this.
const SHARE: u64 = 2;
/// A read-only connection gets no more memory once all connections together have the budget divided
/// by this.
const READ_ONLY_SHARE: u64 = 8;
/// How many bytes of its quota a busy client keeps between requests.
const KEPT: usize = 256 << 10;
/// A turn ends after this many groups of requests, so that other connections get theirs.
const GROUPS: usize = 32;

/// What an event loop lends to its sessions.
#[derive(Clone, Copy)]
pub(crate) struct LoopContext<'a> {
    pub engine: &'a Engine,
    pub server: &'a ServerState,
    pub counts: &'a Counts,
}

pub(crate) struct ProtocolSession {
    pub input: Input,
    pub output: Output,
    handler: Box<dyn ProtocolHandler>,
    pub state: SessionState,
}

impl ProtocolSession {
    pub fn new(
        LoopContext { engine, server, .. }: LoopContext<'_>,
        client: Arc<ClientInfo>,
        is_read_only: bool,
        new_handler: HandlerFactory,
    ) -> Self {
        let share = if is_read_only { READ_ONLY_SHARE } else { SHARE };
        let (quota, is_trusted) = (engine.connection_quota(BASE, share), server.password.is_none());
        let mut session = Self::with_quota(quota, |quota| new_handler(client, quota, is_trusted));
        session.state.context.denial = is_read_only.then_some(access::denial);
        session
    }

    /// Creates the session of a client that a replica has let in.
    pub fn trusted(
        LoopContext { engine, .. }: LoopContext<'_>,
        client: Arc<ClientInfo>,
        new_handler: HandlerFactory,
    ) -> Self {
        Self::with_quota(engine.connection_quota(BASE, SHARE), |quota| {
            new_handler(client, quota, true)
        })
    }

    fn with_quota(
        quota: Rc<ConnectionQuota>,
        new_handler: impl FnOnce(&Rc<ConnectionQuota>) -> Box<dyn ProtocolHandler>,
    ) -> Self {
        let handler = new_handler(&quota);
        let (input, output) = (Input::new(quota.claim()), Output::new(quota.claim()));
        Self { input, output, handler, state: SessionState::new(quota) }
    }

    /// Runs a group of requests from the start of `input`, which takes the place of the session's own.
    pub fn run_on(
        &mut self,
        LoopContext { engine, server, counts }: LoopContext<'_>,
        cluster: Option<&Admission<'_>>,
        input: &mut &[u8],
    ) -> Next {
        self.output.avoids_pins = self.state.context.blocked_since.is_some();
        let session = engine.session(&mut self.state);
        let mut context =
            RequestContext { session, out: &mut self.output, engine, server, counts, cluster };
        let (done, next) = self.handler.run(input, &mut context);
        *input = &input[done..];
        next
    }

    /// Runs up to `GROUPS` groups of requests. In a pool, every write that has a reply is durable
    /// when this returns.
    #[inline]
    pub fn run(&mut self, LoopContext { engine, server, counts }: LoopContext<'_>) -> Next {
        // In a pool, a command's own pin may be what keeps it from getting contiguous space.
        self.output.avoids_pins = self.state.context.blocked_since.is_some();
        let admission = server.cluster.as_deref().map(Cluster::enter);
        let (session, cluster) = (engine.session(&mut self.state), admission.as_ref());
        let mut context =
            RequestContext { session, out: &mut self.output, engine, server, counts, cluster };
        for _ in 0..GROUPS {
            let (done, next) = self.handler.run(self.input.unread(), &mut context);
            self.input.consume(done);
            if !matches!(next, Next::Again) {
                return next;
            }
        }
        Next::Again
    }

    /// Grows a full input buffer, for pipelined requests that come before the earlier replies are
    /// read.
    #[cold]
    pub fn admit_pipeline(&mut self, engine: &Engine) -> Result<(), Halt> {
        engine.session(&mut self.state).with_quota(|session| {
            session.quota().admit_pipeline(self.input.next_step())?;
            self.input.grow(None)
        })
    }

    /// Grows a full input buffer for an incomplete request, whose length is `wanted` if that is
    /// known. If there is no memory, the request fails.
    pub fn admit_more(&mut self, engine: &Engine, wanted: Option<usize>) -> Next {
        match engine.session(&mut self.state).with_quota(|_| self.input.grow(wanted)) {
            Ok(()) => Next::Input(wanted),
            Err(Halt::Failed(error)) => {
                self.handler.refuse(error);
                Next::Again
            }
            Err(halt) => Next::Retry(halt),
        }
    }

    /// Frees the memory that the session does not need. Some is kept if the client `is_busy` and
    /// memory is plentiful.
    #[inline]
    pub fn shrink(&mut self, is_busy: bool) {
        let quota = &self.state.quota;
        if quota.exceeds_base() {
            let is_likely = is_busy && quota.may_overallocate();
            self.input.shrink(is_likely);
            self.output.shrink(is_likely);
            quota.trim(if is_likely { KEPT } else { 0 });
        }
    }

    /// Whether the stall timeout applies: the client is not authenticated, or holds much memory or
    /// a value of the store.
    pub fn has_deadline(&self) -> bool {
        self.handler.is_untrusted()
            || self.state.quota.used() > BASE + KEPT
            || self.output.holds_a_value()
    }

    /// Trusts a client that has a verified certificate.
    pub fn waive_password(&mut self) {
        self.handler.waive_password();
    }

    pub fn is_untrusted(&self) -> bool {
        self.handler.is_untrusted()
    }
}
