//! Runs one Redis command in the way that it needs: on a locked key, in a transaction, or on the
//! connection. After MULTI, the command is queued instead.

use super::command::{Command, CommandFn, Control, KeylessContext};
use super::commands::{COMMANDS, strings};
use super::forward::ForwardedCommand;
use super::lookup;
use super::multi::{self, Queue, Watches};
use super::parse::Arguments;
use super::reply::{
    CommandResult, Failure, HEADER, Reply, bulk_header, count_found, describe, describe_in_cluster,
    is, wrong_arity,
};
use super::routing::Router;
use super::split::{ClusterKeys, WalkState};
use super::state::{ClientState, ReplyMode};
use crate::serve::net::{ClientInfo, Count, Labels, RequestContext, SLACK};
use crate::store::{ConnectionQuota, Halt, Retry, Scope, WorkLimit};
use nibble_layout::error::ErrorKind;
use nibble_layout::read::Found;
use std::rc::Rc;
use std::sync::Arc;

/// A parsed request.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub arguments: Arguments<'a>,
    /// The buffer that holds the arguments. It starts with this request.
    pub source: &'a [u8],
    /// The request's position among the staged keys.
    pub staged: Option<usize>,
    /// The input after the request, if the caller can skip a part of it.
    pub following: &'a [u8],
}

/// The state of a Redis connection that lasts from one command to the next.
pub(super) struct Dispatcher {
    pub state: ClientState,
    /// Whether the client must give the password, at first and after RESET.
    pub needs_password: bool,
    pub client: Arc<ClientInfo>,
    /// The commands since MULTI, while a transaction is open.
    pub queue: Option<Queue>,
    pub watches: Watches,
    pub has_quit: bool,
    /// Whether commands may have to go to a primary, or one has gone there.
    pub may_forward: bool,
    pub forwarded: Option<Box<ForwardedCommand>>,
    /// In a node of a cluster, from the first command on.
    pub router: Option<Box<(Router, WalkState)>>,
    /// How many bytes of [`Call::following`] the last command has answered too.
    pub answered_ahead: usize,
}

impl Dispatcher {
    pub fn new(client: Arc<ClientInfo>, quota: &Rc<ConnectionQuota>, is_trusted: bool) -> Self {
        let state = ClientState {
            labels: Labels::default(),
            is_trusted,
            replies: ReplyMode::On,
            may_be_stale: false,
        };
        Self {
            needs_password: !is_trusted,
            state,
            client,
            queue: None,
            watches: Watches::new(quota),
            has_quit: false,
            may_forward: false,
            forwarded: None,
            router: None,
            answered_ahead: 0,
        }
    }

    /// Runs a command whose reply has begun. Unless it must be retried, it has a reply afterwards.
    #[inline(always)]
    pub fn execute(
        &mut self,
        call: Call<'_>,
        context: &mut RequestContext<'_>,
    ) -> Result<(), Halt> {
        let is_plain =
            self.queue.is_none() && self.state.is_trusted && self.state.replies == ReplyMode::On;
        let has_left = self.may_forward && self.awaits_primary();
        let is_done = is_plain && !has_left && self.try_fast_path(call, context);
        if !is_done {
            self.execute_any(call, context)?;
        } else if let Some(admission) = context.cluster {
            admission.note_operation(call.arguments[1]);
        }
        if let Some(router) = &mut self.router {
            router.0.session.note_progress();
        }
        context.counts.add(Count::RespCommands, 1);
        Ok(())
    }

    /// Tries the fast path: a GET that needs no lock, or a SET of a short value with no option but
    /// a time to live. Returns whether the command is done.
    #[inline(always)]
    fn try_fast_path(&self, call: Call<'_>, context: &mut RequestContext<'_>) -> bool {
        let RequestContext { session, out, counts, .. } = context;
        match (call.staged, call.arguments) {
            (Some(nth), &[name, key]) if is(name, "get") => {
                let found = session.try_read((nth, key), out.bytes(), |hit, out| {
                    let fits = out.capacity() - out.len() >= hit.len + HEADER + SLACK;
                    if fits {
                        bulk_header(hit.len, out);
                    }
                    fits
                });
                if found == Found::Hit {
                    out.put(b"\r\n");
                    counts.add(Count::Hits, 1);
                    return true;
                }
                out.rewind();
                if found == Found::Miss {
                    let _ = Reply::new(out, self.state.labels.is_resp3).null();
                    counts.add(Count::Misses, 1);
                }
                found == Found::Miss
            }
            (Some(nth), arguments) if !self.may_forward => {
                let Some((key, value, ttl)) = strings::plain_set(arguments) else { return false };
                let is_stored = session.try_put((nth, key), value, ttl, 0);
                if is_stored {
                    out.put(b"+OK\r\n");
                }
                is_stored
            }
            _ => false,
        }
    }

    #[inline(never)]
    fn execute_any(
        &mut self,
        call: Call<'_>,
        context: &mut RequestContext<'_>,
    ) -> Result<(), Halt> {
        let mut admitted = self.admit(call.arguments, context);
        let forwarded = match context.cluster {
            _ if !self.may_forward => None,
            Some(_) => self.route(&mut admitted, call, context),
            None => self.forward(admitted.as_deref().ok(), call, context),
        };
        let ran = forwarded.map(Ok).unwrap_or_else(|| {
            admitted.map(|command| match (&mut self.queue, command.run) {
                (_, CommandFn::Control(control)) if control != Control::Unwatch => {
                    self.control(control, call, context)
                }
                (Some(queue), _) => {
                    queue.answer_push(context, |queue| queue.push(command, call.arguments))
                }
                (None, _) => self.run_alone(command, call, context),
            })
        });
        match ran {
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(failure))) => self.fail(failure, context),
            Ok(Err(Halt::Failed(error)))
                if context.cluster.is_some() && error.kind() == ErrorKind::Unavailable =>
            {
                self.fail(describe_in_cluster(&error).into(), context)
            }
            Ok(Err(Halt::Failed(error))) => {
                // A client that takes no replies learns of a rollback by losing its connection.
                self.has_quit |=
                    error.kind() == ErrorKind::Lost && self.state.replies != ReplyMode::On;
                self.fail(error.into(), context)
            }
            Ok(Err(halt)) => {
                context.out.rewind();
                return Err(halt);
            }
            Err(failure) => self.reject(call.arguments[0], failure, context),
        }
        self.finish(context);
        Ok(())
    }

    /// Whether the current command has gone to the primary, and so can no longer be refused.
    pub fn awaits_primary(&self) -> bool {
        self.forwarded.is_some() || self.router.as_ref().is_some_and(|router| router.0.is_waiting())
    }

    /// Notes whether the daemon is a replica or a node of a cluster, before a group of requests.
    #[inline(always)]
    pub fn note_role(&mut self, context: &RequestContext<'_>) {
        self.may_forward = context.cluster.is_some()
            || context.server.upstream().is_some()
            || self.forwarded.is_some();
    }

    /// Looks a command up, and makes the checks that come before it runs or is queued.
    fn admit(
        &self,
        arguments: Arguments<'_>,
        context: &RequestContext<'_>,
    ) -> CommandResult<&'static Command> {
        let command = lookup::find(COMMANDS, arguments)?;
        if !command.takes(arguments.len()) {
            return Err(wrong_arity(command.name));
        } else if command.needs_password() && !self.state.is_trusted {
            return Err("NOAUTH Authentication required.".into());
        } else if matches!(command.run, CommandFn::Control(Control::Save)) && self.queue.is_some() {
            return Err("ERR Command not allowed inside a transaction".into());
        }
        // A key that is too long is absent, so removing it is no error.
        let stores = command.writes() && !matches!(command.run, CommandFn::Each(_));
        let longest =
            stores.then(|| command.keys_of(arguments).max_by_key(|key| key.len())).flatten();
        let refusal =
            command.writes().then(|| context.session.refusal(longest.unwrap_or_default()));
        refusal.flatten().map_or(Ok(command), |error| Err(error.into()))
    }

    fn fail(&self, failure: Failure, context: &mut RequestContext<'_>) {
        // An earlier try may have left an extent writer, which the next command must not take for
        // its own.
        context.session.finish();
        context.out.rewind();
        let settled = Reply::new(context.out, false).settle(Err(failure));
        settled.expect("a retry is never a command's result");
    }

    /// Answers a command that is neither run nor queued.
    pub fn reject(&mut self, name: &[u8], failure: Failure, context: &mut RequestContext<'_>) {
        let failure = match failure {
            Failure::Error(why) if is(name, "exec") => {
                self.discard();
                let why = why.strip_prefix(b"ERR ").unwrap_or(&why);
                Failure::Error(
                    [b"EXECABORT Transaction discarded because of: ", why].concat().into(),
                )
            }
            failure => failure,
        };
        if let Some(queue) = &mut self.queue {
            queue.abort();
        }
        self.fail(failure, context);
    }

    /// Ends a command. Removes its reply, if the client has turned replies off.
    pub fn finish(&mut self, context: &mut RequestContext<'_>) {
        context.out.drop_suspended();
        self.state.replies = match self.state.replies {
            ReplyMode::On => return,
            ReplyMode::Skip(..=1) => ReplyMode::On,
            ReplyMode::Skip(left) => ReplyMode::Skip(left - 1),
            ReplyMode::Off => ReplyMode::Off,
        };
        context.out.rewind();
    }

    pub fn discard(&mut self) {
        self.queue = None;
        self.watches.clear();
    }

    fn adopt(&mut self, state: ClientState) {
        if state.labels != self.state.labels {
            self.client.labels().clone_from(&state.labels);
        }
        self.state = state;
    }

    /// Runs a command outside MULTI.
    fn run_alone(
        &mut self,
        command: &Command,
        call: Call<'_>,
        context: &mut RequestContext<'_>,
    ) -> Result<CommandResult, Halt> {
        let Call { arguments, source, staged, .. } = call;
        let RequestContext { session, out, engine, server, counts, cluster } = context;
        let (is_resp3, mut found) = (self.state.labels.is_resp3, [0; 2]);
        let mut attempt =
            |run: &mut dyn FnMut(&mut Reply<'_>) -> CommandResult| -> Result<(), Retry> {
                out.rewind();
                let mut reply = Reply::new(out, is_resp3);
                let done = run(&mut reply);
                found = reply.found;
                reply.settle(done)
            };
        match command.run {
            CommandFn::Key(run) => {
                let given =
                    arguments[2..].iter().take(2).copied().max_by_key(|argument| argument.len());
                session.with_key((staged, arguments[1]), given.unwrap_or_default(), |key| {
                    attempt(&mut |reply| run(key, arguments, reply))
                })?
            }
            CommandFn::Each(run) if arguments.len() == 2 => {
                session.with_key((staged, arguments[1]), &[], |key| {
                    attempt(&mut |reply| reply.flag(run(key)?))
                })?
            }
            CommandFn::All(run) => {
                session.with_quota(|session| match cluster.zip(self.router.as_deref_mut()) {
                    Some((admission, (router, state))) => {
                        let (is_own_shard, waker) =
                            (router.is_redirected(admission), session.waker());
                        let mut keys = ClusterKeys {
                            admission,
                            client: &mut router.session,
                            waker,
                            is_own_shard,
                            state,
                        };
                        attempt(&mut |reply| run(&mut keys, arguments, reply))
                    }
                    None => session
                        .with_gate(|session| attempt(&mut |reply| run(session, arguments, reply))),
                })?;
                session.finish();
            }
            CommandFn::Control(control) => return self.control(control, call, context),
            CommandFn::Keyless(run) => {
                let (quota, client) = (&session.quota().clone(), &*self.client);
                let state = session.with_quota(|_| {
                    let mut keyless = KeylessContext {
                        state: self.state.clone(),
                        client,
                        quota,
                        engine,
                        server,
                        counts,
                        cluster: *cluster,
                        commands: COMMANDS,
                    };
                    attempt(&mut |reply| run(&mut keyless, arguments, reply))
                        .map(|()| keyless.state)
                })?;
                self.adopt(state);
            }
            CommandFn::Each(_) | CommandFn::Keys(_) => {
                let (mut claim, mut work) =
                    (session.quota().claim(), WorkLimit::new(server.max_transaction));
                work.add(command.keys_of(arguments).count())?;
                session.with_quota(|_| claim.resize(size_of_val(arguments)))?;
                let keys: Vec<_> = command.keys_of(arguments).collect();
                session.transact(
                    Scope { keys: &keys, locks_all_keys: false, source, work },
                    |keys| {
                        attempt(&mut |reply| multi::run_on_keys(command, arguments, keys, reply))
                    },
                )?
            }
        }
        count_found(counts, found);
        Ok(Ok(()))
    }

    fn control(
        &mut self,
        control: Control,
        call: Call<'_>,
        context: &mut RequestContext<'_>,
    ) -> Result<CommandResult, Halt> {
        match (control, &self.queue) {
            (Control::Multi, None) => self.queue = Some(Queue::new(context.session.quota())),
            (Control::Multi, Some(_)) => {
                return Ok(Err("ERR MULTI calls can not be nested".into()));
            }
            (Control::Exec, None) => return Ok(Err("ERR EXEC without MULTI".into())),
            (Control::Exec, Some(queue)) => {
                let done = match queue.execute(&self.watches, &self.state, context, &self.client) {
                    Ok(done) => done,
                    Err(Halt::Failed(error)) => Err(format!(
                        "EXECABORT Transaction discarded because of: {}",
                        describe(&error)
                    )
                    .into()),
                    Err(halt) => return Err(halt),
                };
                self.discard();
                match done {
                    Ok(state) => self.adopt(state),
                    Err(failure) => return Ok(Err(failure)),
                }
                return Ok(Ok(()));
            }
            (Control::Discard, None) => return Ok(Err("ERR DISCARD without MULTI".into())),
            (Control::Discard, Some(_)) => self.discard(),
            (Control::Watch, None) => {
                call.arguments[1..].iter().try_for_each(|key| self.watches.add(key, context))?
            }
            (Control::Watch, Some(_)) => {
                return Ok(Err("ERR WATCH inside MULTI is not allowed".into()));
            }
            (Control::Unwatch, _) => self.watches.clear(),
            (Control::Quit, _) => self.has_quit = true,
            (Control::Save, _) => {
                let synced = context.session.sync();
                if !matches!(synced, Err(Halt::Parked)) {
                    context.session.finish();
                }
                synced?;
            }
            (Control::Reset, _) => {
                self.discard();
                let labels =
                    Labels { name: String::new(), is_resp3: false, ..self.state.labels.clone() };
                self.adopt(ClientState {
                    labels,
                    is_trusted: !self.needs_password,
                    replies: ReplyMode::On,
                    may_be_stale: false,
                });
                return Ok(Reply::new(context.out, false).status("RESET"));
            }
        }
        Ok(Reply::new(context.out, false).ok())
    }
}
