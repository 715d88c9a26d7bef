//! Takes one command to where it runs: a locked key, a transaction, the queue, or the connection.

use super::multi::{self, Queue};
use super::reply::{Done, Failure, HEADER, Reply, bulk_header, describe, is, wrong_arity};
use super::table::{self, Arguments, Command, Control, Run};
use super::{Client, Local, Replies, State, count_found, strings};
use crate::serve::doors::Context;
use crate::serve::doors::hall::{Count, Labels};
use crate::serve::doors::output::SLACK;
use crate::store::{Halt, Scope, Stall};
use nibble_layout::read::Found;

/// A request that has been read.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub arguments: Arguments<'a>,
    /// The bytes in which those lie.
    pub source: &'a [u8],
    /// Its position among the staged keys.
    pub staged: Option<usize>,
}

impl Client {
    /// Runs a command whose reply has begun. Unless it must be retried, it has a reply afterwards.
    #[inline(always)]
    pub(super) fn execute(
        &mut self,
        call: Call<'_>,
        context: &mut Context<'_>,
    ) -> Result<(), Halt> {
        let is_plain =
            self.queue.is_none() && self.state.is_trusted && self.state.replies == Replies::On;
        if !(is_plain && self.take_shortcut(call, context)) {
            self.execute_any(call, context)?;
        }
        context.counts.add(Count::RespCommands, 1);
        Ok(())
    }

    /// A GET that needs no lock, or a SET of a short value with no option but a time to live.
    #[inline(always)]
    fn take_shortcut(&self, call: Call<'_>, context: &mut Context<'_>) -> bool {
        let Context { session, out, counts, .. } = context;
        match (call.staged, call.arguments) {
            (Some(nth), &[name, key]) if is(name, "get") => {
                let found = session.try_read((nth, key), out.bytes(), |hit, out| {
                    let fits = out.capacity() - out.len() >= hit.len + HEADER + SLACK;
                    fits.then(|| bulk_header(hit.len, out)).is_some()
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
            (Some(nth), arguments) => {
                strings::plain_set(arguments).is_some_and(|(key, value, ttl)| {
                    session
                        .try_put((nth, key), value, ttl, 0)
                        .then(|| out.put(b"+OK\r\n"))
                        .is_some()
                })
            }
            _ => false,
        }
    }

    #[inline(never)]
    fn execute_any(&mut self, call: Call<'_>, context: &mut Context<'_>) -> Result<(), Halt> {
        let admitted = self.admit(call.arguments, context);
        let ran = admitted.map(|command| match (&mut self.queue, command.run) {
            (_, Run::Control(control)) if control != Control::Unwatch => {
                self.control(control, call, context)
            }
            (Some(queue), _) => {
                let queued = context.session.with_memory(|_| queue.push(command, call.arguments));
                queued.inspect_err(|halt| {
                    _ = matches!(halt, Halt::Failed(_)).then(|| queue.spoil())
                })?;
                Ok(Reply::new(context.out, false).status("QUEUED"))
            }
            (None, _) => self.run_alone(command, call, context),
        });
        match ran {
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(failure))) => self.fail(failure, context),
            Ok(Err(Halt::Failed(error))) => self.fail(error.into(), context),
            Ok(Err(halt)) => {
                context.out.rewind();
                return Err(halt);
            }
            Err(failure) => self.reject(call.arguments[0], failure, context),
        }
        self.finish(context);
        Ok(())
    }

    /// Checks all that is checked before a command runs or is queued.
    fn admit(&self, arguments: Arguments<'_>, context: &Context<'_>) -> Done<&'static Command> {
        let command = table::find(arguments)?;
        if !command.takes(arguments.len()) {
            return Err(wrong_arity(command.name));
        } else if command.needs_password() && !self.state.is_trusted {
            return Err("NOAUTH Authentication required.".into());
        } else if matches!(command.run, Run::Control(Control::Save)) && self.queue.is_some() {
            return Err("ERR Command not allowed inside a transaction".into());
        }
        // A key that is too long is absent, so it is no fault to remove it.
        let stores = command.writes() && !matches!(command.run, Run::Each(_));
        let longest =
            stores.then(|| command.keys_of(arguments).max_by_key(|key| key.len())).flatten();
        let refusal =
            command.writes().then(|| context.session.refusal(longest.unwrap_or_default()));
        refusal.flatten().map_or(Ok(command), |error| Err(error.into()))
    }

    fn fail(&self, failure: Failure, context: &mut Context<'_>) {
        context.out.rewind();
        let settled = Reply::new(context.out, false).settle(Err(failure));
        settled.expect("a stall is never a command's result");
    }

    /// Answers a command that is neither run nor queued.
    pub(super) fn reject(&mut self, name: &[u8], failure: Failure, context: &mut Context<'_>) {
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
        self.queue.iter_mut().for_each(Queue::spoil);
        self.fail(failure, context);
    }

    /// Takes back the reply, if the client wants none.
    pub(super) fn finish(&mut self, context: &mut Context<'_>) {
        self.state.replies = match self.state.replies {
            Replies::On => return,
            Replies::Skip(..=1) => Replies::On,
            Replies::Skip(left) => Replies::Skip(left - 1),
            Replies::Off => Replies::Off,
        };
        context.out.rewind();
    }

    fn discard(&mut self) {
        self.queue = None;
        self.watches.clear();
    }

    fn adopt(&mut self, state: State) {
        if state.labels != self.state.labels {
            self.profile.labels().clone_from(&state.labels);
        }
        self.state = state;
    }

    /// Runs a command outside MULTI.
    fn run_alone(
        &mut self,
        command: &Command,
        call: Call<'_>,
        context: &mut Context<'_>,
    ) -> Result<Done, Halt> {
        let Call { arguments, source, staged } = call;
        let Context { session, out, engine, hall, counts } = context;
        let (is_resp3, mut found) = (self.state.labels.is_resp3, [0; 2]);
        let mut attempt = |run: &mut dyn FnMut(&mut Reply<'_>) -> Done| -> Result<(), Stall> {
            out.rewind();
            let mut reply = Reply::new(out, is_resp3);
            let done = run(&mut reply);
            found = reply.found;
            reply.settle(done)
        };
        match command.run {
            Run::Key(run) => {
                let given =
                    arguments[2..].iter().take(2).copied().max_by_key(|argument| argument.len());
                session.with_key((staged, arguments[1]), given.unwrap_or_default(), |key| {
                    attempt(&mut |reply| run(key, arguments, reply))
                })?
            }
            Run::Each(run) if arguments.len() == 2 => {
                session.with_key((staged, arguments[1]), &[], |key| {
                    attempt(&mut |reply| reply.flag(run(key)?))
                })?
            }
            Run::All(run) => {
                session
                    .with_memory(|session| attempt(&mut |reply| run(session, arguments, reply)))?;
                session.finish();
            }
            Run::Control(control) => return self.control(control, call, context),
            Run::Local(run) => {
                let (account, profile) = (&session.account().clone(), &*self.profile);
                let state = session.with_memory(|_| {
                    let mut local =
                        Local { state: self.state.clone(), profile, account, engine, hall, counts };
                    attempt(&mut |reply| run(&mut local, arguments, reply)).map(|()| local.state)
                })?;
                self.adopt(state);
            }
            Run::Each(_) | Run::Keys(_) => {
                let mut claim = session.account().claim();
                session.with_memory(|_| claim.resize(size_of_val(arguments)))?;
                let keys: Vec<_> = command.keys_of(arguments).collect();
                session.transact(Scope { keys: &keys, is_whole: false, source }, |keys| {
                    attempt(&mut |reply| multi::run_on_keys(command, arguments, keys, reply))
                })?
            }
        }
        count_found(counts, found);
        Ok(Ok(()))
    }

    fn control(
        &mut self,
        control: Control,
        call: Call<'_>,
        context: &mut Context<'_>,
    ) -> Result<Done, Halt> {
        match (control, &self.queue) {
            (Control::Multi, None) => self.queue = Some(Queue::new(context.session.account())),
            (Control::Multi, Some(_)) => {
                return Ok(Err("ERR MULTI calls can not be nested".into()));
            }
            (Control::Exec, None) => return Ok(Err("ERR EXEC without MULTI".into())),
            (Control::Exec, Some(queue)) => {
                let done = match queue.execute(&self.watches, &self.state, context, &self.profile) {
                    Ok(done) => done,
                    Err(Halt::Failed(error)) => Err(format!(
                        "EXECABORT Transaction discarded because of: {}",
                        describe(&error)
                    )
                    .into()),
                    Err(halt) => return Err(halt),
                };
                self.discard();
                return Ok(done.map(|state| self.adopt(state)));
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
                self.adopt(State {
                    labels,
                    is_trusted: context.hall.password.is_none(),
                    replies: Replies::On,
                });
                return Ok(Reply::new(context.out, false).status("RESET"));
            }
        }
        Ok(Reply::new(context.out, false).ok())
    }
}
