//! Describes one Redis command: its arity, flags and keys, and the function that runs it.

use super::keyspace::Keyspace;
use super::parse::Arguments;
use super::reply::{CommandResult, Reply};
use super::state::ClientState;
use crate::cluster::Admission;
use crate::serve::net::{ClientInfo, Counts, ServerState};
use crate::store::{ConnectionQuota, Engine, Key, Retry, Transaction};
use std::rc::Rc;

/// What a command that has no key can use.
pub(super) struct KeylessContext<'a> {
    pub state: ClientState,
    pub client: &'a ClientInfo,
    pub quota: &'a Rc<ConnectionQuota>,
    pub engine: &'a Engine,
    pub server: &'a ServerState,
    pub counts: &'a Counts,
    pub cluster: Option<&'a Admission<'a>>,
    /// The command table, for COMMAND and HELP to describe.
    pub commands: &'static [Command],
}

impl KeylessContext<'_> {
    /// Whether the daemon presents itself as a node of Redis Cluster.
    pub fn is_cluster_enabled(&self) -> bool {
        self.cluster.is_some_and(|admission| !admission.is_keyed())
    }

    /// The server's mode, in Redis's words.
    pub fn mode(&self) -> &'static str {
        if self.is_cluster_enabled() { "cluster" } else { "standalone" }
    }
}

/// The function that runs a command. The variant says which keys the command needs.
#[derive(Clone, Copy)]
pub(super) enum CommandFn {
    /// Works on one key, which is the first argument.
    Key(fn(&mut dyn Key, Arguments<'_>, &mut Reply<'_>) -> CommandResult),
    /// Runs on each argument as a key. The reply is the number of keys for which it returned true.
    Each(fn(&mut dyn Key) -> Result<bool, Retry>),
    /// Works on several keys, in a transaction.
    Keys(fn(&mut Transaction<'_, '_>, Arguments<'_>, &mut Reply<'_>) -> CommandResult),
    /// Works on the whole keyspace.
    All(fn(&mut dyn Keyspace, Arguments<'_>, &mut Reply<'_>) -> CommandResult),
    /// Works on no key.
    Keyless(fn(&mut KeylessContext<'_>, Arguments<'_>, &mut Reply<'_>) -> CommandResult),
    /// Changes the state of the transaction or connection, or waits for the disk. All but UNWATCH
    /// run at once, even after MULTI.
    Control(Control),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
    Save,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Group {
    String,
    Bitmap,
    Generic,
    Transactions,
    Connection,
    Server,
    Scripting,
    Cluster,
}

impl Group {
    pub fn name(self) -> &'static str {
        [
            "string",
            "bitmap",
            "generic",
            "transactions",
            "connection",
            "server",
            "scripting",
            "cluster",
        ][self as usize]
    }
}

pub(super) struct Command {
    /// The name in lower case. A subcommand is named `command|subcommand`.
    pub name: &'static str,
    /// The number of arguments, counting the name. A negative number `-n` means at least `n`.
    pub arity: i32,
    flags: u8,
    /// The position of the last key, or -1 for the last argument, and the step between keys. Keys
    /// start at the first argument.
    pub keys: (i32, usize),
    pub group: Group,
    pub run: CommandFn,
    pub subcommands: &'static [Command],
}

pub(super) const WRITE: u8 = 1;
pub(super) const READ: u8 = 2;
/// The command writes, and may need more memory.
pub(super) const GROW: u8 = WRITE | 4;
pub(super) const FAST: u8 = 8;
pub(super) const NO_AUTH: u8 = 16;

pub(super) const fn command(
    name: &'static str,
    arity: i32,
    flags: u8,
    group: Group,
    run: CommandFn,
) -> Command {
    let keys = match run {
        CommandFn::Key(_) => (1, 1),
        CommandFn::Each(_) | CommandFn::Keys(_) | CommandFn::Control(Control::Watch) => (-1, 1),
        _ => (0, 0),
    };
    Command { name, arity, flags, keys, group, run, subcommands: &[] }
}

impl Command {
    /// Sets the position of the last key, and the step between keys.
    pub const fn keys(self, last: i32, step: usize) -> Self {
        Self { keys: (last, step), ..self }
    }

    /// Sets the subcommands.
    pub const fn with(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        count as i32 == self.arity || self.arity < 0 && count as i32 >= -self.arity
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.flags & WRITE != 0
    }

    /// Whether the command reads or changes the state of its connection.
    pub fn uses_connection(&self) -> bool {
        matches!(self.name, "auth" | "hello" | "readonly" | "readwrite")
            || self.name.starts_with("client|")
    }

    #[inline]
    pub fn needs_password(&self) -> bool {
        self.flags & NO_AUTH == 0
    }

    /// The keys among `arguments`, whose number must have been checked.
    #[inline]
    pub fn keys_of<'a, 'b>(
        &self,
        arguments: &'a [&'b [u8]],
    ) -> impl Iterator<Item = &'b [u8]> + use<'a, 'b> {
        let (last, step) = self.keys;
        arguments[1..usize::try_from(last).map_or(arguments.len(), |last| last + 1)]
            .iter()
            .copied()
            .step_by(step.max(1))
    }

    pub fn flag_names(&self) -> impl Iterator<Item = &'static str> + Clone {
        let names = ["write", "readonly", "denyoom", "fast", "no_auth"].into_iter().enumerate();
        names.filter(|(bit, _)| self.flags >> bit & 1 != 0).map(|(_, name)| name)
    }

    /// The command's categories, as Redis's access lists name them.
    pub fn categories(&self) -> impl Iterator<Item = &'static str> + Clone {
        let group = ["@string", "@bitmap", "@keyspace", "@transaction", "@connection"]
            .get(self.group as usize)
            .copied();
        let access =
            [None, Some("@write"), Some("@read")][usize::from(self.flags & (WRITE | READ))];
        access.into_iter().chain(group).chain([if self.flags & FAST != 0 {
            "@fast"
        } else {
            "@slow"
        }])
    }
}
