//! MULTI and WATCH: commands that wait for EXEC, and keys that must not change until then.

use super::parse::{self, MAX_ARGUMENTS, Walk};
use super::reply::{Done, Reply};
use super::table::{self, Arguments, Command, Run};
use super::{Local, State};
use crate::serve::doors::Context;
use crate::serve::doors::hall::Profile;
use crate::store::{Account, Claim, Halt, Scope, Stall, Transaction, Watched};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::limits::MAX_KEY_LEN;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

/// The most commands of a transaction, and the most keys that a client watches.
const MAX_COMMANDS: usize = MAX_ARGUMENTS;
/// The most bytes of those commands.
const MAX_BYTES: usize = 1 << 30;
/// The most of them that are about all keys. Each holds up every writer for as long as it takes.
const MAX_WHOLE: usize = 32;

/// The commands since MULTI.
pub(super) struct Queue {
    /// They are kept as requests, which is the densest form.
    requests: Vec<u8>,
    commands: usize,
    arguments: usize,
    keys: usize,
    /// How many are about all keys.
    whole: usize,
    /// Whether one was refused, so that none may run.
    is_spoiled: bool,
    claim: Claim,
}

/// The keys that a client watches.
pub(super) struct Watches {
    keys: BTreeMap<Box<[u8]>, Watched>,
    /// Whether a key could not be watched. It then counts as changed.
    has_gap: bool,
    claim: Claim,
}

fn too_many(what: &str) -> Stall {
    Error::new(ErrorKind::Limit, format!("a transaction can have {what} at most")).into()
}

impl Watches {
    pub fn new(account: &Rc<Account>) -> Self {
        Self { keys: BTreeMap::new(), has_gap: false, claim: account.claim() }
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.has_gap = false;
        self.claim.clear();
    }

    /// Takes note that the request at the start of `input` will not run.
    pub fn note_refusal(&mut self, input: &[u8]) {
        let mut lines = input[..input.len().min(32)].split(|&byte| byte == b'\n');
        self.has_gap |= lines.nth(2).is_some_and(|name| name.eq_ignore_ascii_case(b"watch\r"));
    }

    /// Watches `key`, unless that is so already.
    pub fn add(&mut self, key: &[u8], context: &mut Context<'_>) -> Result<(), Halt> {
        let (count, bytes) =
            (self.keys.len(), key.len() + Watched::BYTES + 3 * size_of::<(Box<[u8]>, Watched)>());
        // A key that is too long is absent for good.
        if key.len() <= MAX_KEY_LEN
            && let Entry::Vacant(entry) = self.keys.entry(key.into())
        {
            let watched = context.session.with_key((None, key), &[], |key| {
                (count < MAX_COMMANDS)
                    .then_some(())
                    .ok_or_else(|| too_many("1048576 watched keys"))?;
                key.watch().and_then(|watched| self.claim.add(bytes).map(|()| watched))
            });
            self.has_gap |= matches!(watched, Err(Halt::Failed(_)));
            entry.insert(watched?);
        }
        Ok(())
    }
}

impl Queue {
    pub fn new(account: &Rc<Account>) -> Self {
        let (requests, commands, arguments, keys, whole, is_spoiled) = Default::default();
        Self { requests, commands, arguments, keys, whole, is_spoiled, claim: account.claim() }
    }

    /// Drops the commands, and has EXEC fail.
    pub fn spoil(&mut self) {
        *self = Self { is_spoiled: true, ..Self::new(self.claim.account()) };
    }

    pub fn push(&mut self, command: &Command, arguments: Arguments<'_>) -> Result<(), Stall> {
        let (len, is_whole) = (parse::encoded_len(arguments), matches!(command.run, Run::All(_)));
        if self.is_spoiled {
            return Ok(());
        } else if self.commands == MAX_COMMANDS {
            return Err(too_many("1048576 commands"));
        } else if self.requests.len() + len > MAX_BYTES {
            return Err(too_many("1 GiB"));
        } else if is_whole && self.whole == MAX_WHOLE {
            return Err(too_many("32 commands on all keys"));
        }
        self.claim.reserve(&mut self.requests, len)?;
        parse::encode(arguments, &mut self.requests);
        self.commands += 1;
        self.arguments = self.arguments.max(arguments.len());
        self.keys += command.keys_of(arguments).count();
        self.whole += usize::from(is_whole);
        Ok(())
    }

    /// Calls `visit` with each command.
    fn each<'q, E>(
        &'q self,
        mut visit: impl FnMut(&Command, &[&'q [u8]]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut rest, mut arguments) = (&self.requests[..], Vec::with_capacity(self.arguments));
        while let Ok(Some(mut walk)) = Walk::begin(rest, true) {
            arguments.clear();
            assert_eq!(walk.collect(rest, &mut arguments), Ok(true), "it was encoded here");
            visit(table::find(&arguments).ok().expect("it was found before"), &arguments)?;
            rest = &rest[walk.at..];
        }
        Ok(())
    }

    /// Runs the commands as one, if no watched key has changed. Returns the state that they leave.
    pub fn execute(
        &self,
        watches: &Watches,
        state: &State,
        context: &mut Context<'_>,
        profile: &Profile,
    ) -> Result<Done<State>, Halt> {
        if self.is_spoiled {
            return Ok(Err("EXECABORT Transaction discarded because of previous errors.".into()));
        }
        let Context { session, out, engine, hall, counts } = context;
        let (account, count) = (session.account().clone(), self.keys + watches.keys.len());
        let mut claim = account.claim();
        session.with_memory(|_| claim.resize((count + self.arguments) * size_of::<&[u8]>()))?;
        let mut keys = Vec::with_capacity(count);
        keys.extend(watches.keys.keys().map(|key| &**key));
        self.each(|command, arguments| {
            keys.extend(command.keys_of(arguments));
            Ok::<_, Halt>(())
        })?;
        let scope = Scope { keys: &keys, is_whole: self.whole > 0, source: &self.requests };
        let (state, found) = session.transact(scope, |keys| {
            out.rewind();
            let (mut reply, state) = (Reply::new(out, state.labels.is_resp3), state.clone());
            let mut local = Local { state, profile, account: &account, engine, hall, counts };
            if !watches.has_gap
                && watches
                    .keys
                    .iter()
                    .all(|(key, watched)| watched.holds(keys.key(key).len().is_some()))
            {
                reply.array(self.commands).or_else(|failure| reply.settle(Err(failure)))?;
                self.each(|command, arguments| {
                    let done = reply.next().and_then(|reply| match command.run {
                        Run::Local(run) => run(&mut local, arguments, reply),
                        _ => run_on_keys(command, arguments, keys, reply),
                    });
                    reply.settle(done)
                })?;
            } else {
                let _ = reply.null_array();
            }
            Ok((local.state, reply.found))
        })?;
        super::count_found(counts, found);
        Ok(Ok(state))
    }
}

/// Runs a command within a transaction.
pub(super) fn run_on_keys(
    command: &Command,
    arguments: Arguments<'_>,
    keys: &mut Transaction<'_, '_>,
    reply: &mut Reply<'_>,
) -> Done {
    match command.run {
        Run::Key(run) => run(keys.key(arguments[1]), arguments, reply),
        Run::Each(run) => {
            let count = |count: usize, key: &&[u8]| {
                run(keys.key(key)).map(|counts| count + usize::from(counts))
            };
            reply.integer(arguments[1..].iter().try_fold(0, count)?)
        }
        Run::Keys(run) => run(keys, arguments, reply),
        Run::All(run) => run(keys, arguments, reply),
        Run::Local(_) => unreachable!("it has no keys"),
        // UNWATCH, when EXEC has looked at the keys already.
        Run::Control(_) => reply.ok(),
    }
}
