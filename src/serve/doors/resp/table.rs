//! The one table of commands. Dispatch, the check of arity, locking and COMMAND all go by it.

use super::expiry::{self, Unit};
use super::keyspace::{self, Keyspace};
use super::reply::{Done, Failure, Reply, excerpt, is, quoting};
use super::{Local, bits, connection, introspection, keys, persistence, server, strings};
use crate::store::{Key, Stall, Transaction};
use Group::{Bitmap, Connection, Generic, Scripting, Server, Transactions};

/// A command's name, and all that follows it.
pub(super) type Arguments<'a> = &'a [&'a [u8]];

/// What a command works on.
#[derive(Clone, Copy)]
pub(super) enum Run {
    /// Its first argument.
    Key(fn(&mut dyn Key, Arguments<'_>, &mut Reply<'_>) -> Done),
    /// Each of its arguments. It counts those for which this is true.
    Each(fn(&mut dyn Key) -> Result<bool, Stall>),
    /// Several keys at once.
    Keys(fn(&mut Transaction<'_, '_>, Arguments<'_>, &mut Reply<'_>) -> Done),
    /// All keys.
    All(fn(&mut dyn Keyspace, Arguments<'_>, &mut Reply<'_>) -> Done),
    /// No key.
    Local(fn(&mut Local<'_>, Arguments<'_>, &mut Reply<'_>) -> Done),
    /// The state of the transaction, or a wait for the disk. All but UNWATCH run at once, even after MULTI.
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
}

impl Group {
    pub fn name(self) -> &'static str {
        ["string", "bitmap", "generic", "transactions", "connection", "server", "scripting"]
            [self as usize]
    }
}

pub(super) struct Command {
    /// A subcommand's is `command|subcommand`.
    pub name: &'static str,
    /// The number of arguments with the name, or the negative of the least.
    pub arity: i32,
    flags: u8,
    /// Keys start at the first argument. These are the last, or -1 for the end, and the step.
    pub keys: (i32, usize),
    pub group: Group,
    pub run: Run,
    pub subcommands: &'static [Command],
}

const WRITE: u8 = 1;
const READ: u8 = 2;
/// It may need more memory.
const GROW: u8 = WRITE | 4;
const FAST: u8 = 8;
const NO_AUTH: u8 = 16;

const fn command(name: &'static str, arity: i32, flags: u8, group: Group, run: Run) -> Command {
    let keys = match run {
        Run::Key(_) => (1, 1),
        Run::Each(_) | Run::Keys(_) | Run::Control(Control::Watch) => (-1, 1),
        _ => (0, 0),
    };
    Command { name, arity, flags, keys, group, run, subcommands: &[] }
}

impl Command {
    const fn keys(self, last: i32, step: usize) -> Self {
        Self { keys: (last, step), ..self }
    }

    const fn with(self, subcommands: &'static [Self]) -> Self {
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

    #[inline]
    pub fn needs_password(&self) -> bool {
        self.flags & NO_AUTH == 0
    }

    /// The keys among arguments that it takes.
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

    /// Its categories, as Redis's access lists name them.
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

/// The commonest come first, since they are looked up in order.
#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    command("get", 2, READ | FAST, Group::String, Run::Key(strings::get)),
    command("set", -3, GROW, Group::String, Run::Key(strings::set)),
    command("del", -2, WRITE, Generic, Run::Each(keys::remove)),
    command("incr", 2, GROW | FAST, Group::String, Run::Key(strings::increment)),
    command("incrby", 3, GROW | FAST, Group::String, Run::Key(strings::increment)),
    command("mget", -2, READ | FAST, Group::String, Run::Keys(keys::mget)),
    command("mset", -3, GROW, Group::String, Run::Keys(keys::mset)).keys(-1, 2),
    command("setex", 4, GROW, Group::String, Run::Key(strings::setex)),
    command("exists", -2, READ | FAST, Generic, Run::Each(keys::exists)),
    command("expire", -3, WRITE | FAST, Generic, Run::Key(|k, a, r| expiry::expire(k, a, r, Unit::SECONDS))),
    command("multi", 1, FAST, Transactions, Run::Control(Control::Multi)),
    command("exec", 1, 0, Transactions, Run::Control(Control::Exec)),
    command("ping", -1, FAST, Connection, Run::Local(connection::ping)),

    command("append", 3, GROW | FAST, Group::String, Run::Key(strings::append)),
    command("decr", 2, GROW | FAST, Group::String, Run::Key(strings::increment)),
    command("decrby", 3, GROW | FAST, Group::String, Run::Key(strings::increment)),
    command("getdel", 2, WRITE | FAST, Group::String, Run::Key(strings::getdel)),
    command("getex", -2, WRITE | FAST, Group::String, Run::Key(strings::getex)),
    command("getrange", 4, READ, Group::String, Run::Key(strings::getrange)),
    command("getset", 3, GROW | FAST, Group::String, Run::Key(strings::getset)),
    command("incrbyfloat", 3, GROW | FAST, Group::String, Run::Key(strings::incrbyfloat)),
    command("msetnx", -3, GROW, Group::String, Run::Keys(keys::mset)).keys(-1, 2),
    command("psetex", 4, GROW, Group::String, Run::Key(strings::setex)),
    command("setnx", 3, GROW | FAST, Group::String, Run::Key(strings::setnx)),
    command("setrange", 4, GROW, Group::String, Run::Key(strings::setrange)),
    command("strlen", 2, READ | FAST, Group::String, Run::Key(strings::strlen)),
    command("substr", 4, READ, Group::String, Run::Key(strings::getrange)),

    command("bitcount", -2, READ, Bitmap, Run::Key(bits::bitcount)),
    command("getbit", 3, READ | FAST, Bitmap, Run::Key(bits::getbit)),
    command("setbit", 4, GROW, Bitmap, Run::Key(bits::setbit)),

    command("copy", -3, GROW, Generic, Run::Keys(keys::copy)).keys(2, 1),
    command("expireat", -3, WRITE | FAST, Generic, Run::Key(|k, a, r| expiry::expire(k, a, r, Unit::UNIX_SECONDS))),
    command("expiretime", 2, READ | FAST, Generic, Run::Key(|k, _, r| expiry::ttl(k, r, Unit::UNIX_SECONDS))),
    command("keys", 2, READ, Generic, Run::All(keyspace::keys)),
    command("persist", 2, WRITE | FAST, Generic, Run::Key(expiry::persist)),
    command("pexpire", -3, WRITE | FAST, Generic, Run::Key(|k, a, r| expiry::expire(k, a, r, Unit::MILLIS))),
    command("pexpireat", -3, WRITE | FAST, Generic, Run::Key(|k, a, r| expiry::expire(k, a, r, Unit::UNIX_MILLIS))),
    command("pexpiretime", 2, READ | FAST, Generic, Run::Key(|k, _, r| expiry::ttl(k, r, Unit::UNIX_MILLIS))),
    command("pttl", 2, READ | FAST, Generic, Run::Key(|k, _, r| expiry::ttl(k, r, Unit::MILLIS))),
    command("randomkey", 1, READ, Generic, Run::All(keyspace::randomkey)),
    command("rename", 3, WRITE, Generic, Run::Keys(keys::rename)).keys(2, 1),
    command("renamenx", 3, WRITE | FAST, Generic, Run::Keys(keys::rename)).keys(2, 1),
    command("scan", -2, READ, Generic, Run::All(keyspace::scan)),
    command("touch", -2, READ | FAST, Generic, Run::Each(keys::touch)),
    command("ttl", 2, READ | FAST, Generic, Run::Key(|k, _, r| expiry::ttl(k, r, Unit::SECONDS))),
    command("type", 2, READ | FAST, Generic, Run::Key(keys::kind)),
    command("unlink", -2, WRITE | FAST, Generic, Run::Each(keys::remove)),

    command("discard", 1, FAST, Transactions, Run::Control(Control::Discard)),
    command("unwatch", 1, FAST, Transactions, Run::Control(Control::Unwatch)),
    command("watch", -2, FAST, Transactions, Run::Control(Control::Watch)),

    command("auth", -2, FAST | NO_AUTH, Connection, Run::Local(connection::auth)),
    command("client", -2, 0, Connection, Run::Local(introspection::help)).with(&[
        command("client|getname", 2, 0, Connection, Run::Local(connection::getname)),
        command("client|help", 2, 0, Connection, Run::Local(introspection::help)),
        command("client|id", 2, 0, Connection, Run::Local(|l, _, r| r.integer(l.profile.id))),
        command("client|info", 2, 0, Connection, Run::Local(connection::info)),
        command("client|list", -2, 0, Connection, Run::Local(connection::list)),
        command("client|no-evict", 3, 0, Connection, Run::Local(connection::no_evict)),
        command("client|reply", 3, 0, Connection, Run::Local(connection::replies)),
        command("client|setinfo", 4, 0, Connection, Run::Local(connection::setinfo)),
        command("client|setname", 3, 0, Connection, Run::Local(connection::setname)),
    ]),
    command("echo", 2, FAST, Connection, Run::Local(|_, a, r| r.bulk(a[1]))),
    command("hello", -1, FAST | NO_AUTH, Connection, Run::Local(connection::hello)),
    command("quit", -1, FAST | NO_AUTH, Connection, Run::Control(Control::Quit)),
    command("reset", 1, FAST | NO_AUTH, Connection, Run::Control(Control::Reset)),
    command("select", 2, FAST, Connection, Run::Local(|_, a, r| server::database(a[1]).and_then(|()| r.ok()))),

    command("bgsave", -1, 0, Server, Run::Local(persistence::bgsave)),
    command("command", -1, 0, Server, Run::Local(introspection::info)).with(&[
        command("command|count", 2, 0, Server, Run::Local(|_, _, r| r.integer(COMMANDS.len()))),
        command("command|docs", -2, 0, Server, Run::Local(introspection::docs)),
        command("command|getkeys", -3, 0, Server, Run::Local(introspection::getkeys)),
        command("command|help", 2, 0, Server, Run::Local(introspection::help)),
        command("command|info", -2, 0, Server, Run::Local(introspection::info)),
        command("command|list", -2, 0, Server, Run::Local(introspection::list)),
    ]),
    command("config", -2, 0, Server, Run::Local(introspection::help)).with(&[
        command("config|get", -3, 0, Server, Run::Local(server::config_get)),
        command("config|help", 2, 0, Server, Run::Local(introspection::help)),
    ]),
    command("dbsize", 1, READ | FAST, Server, Run::All(keyspace::dbsize)),
    command("flushall", -1, WRITE, Server, Run::All(keyspace::flush)),
    command("flushdb", -1, WRITE, Server, Run::All(keyspace::flush)),
    command("function", -2, 0, Scripting, Run::Local(introspection::help)).with(&[
        command("function|flush", -2, WRITE, Scripting, Run::Local(server::function_flush)),
        command("function|help", 2, 0, Scripting, Run::Local(introspection::help)),
    ]),
    command("info", -1, 0, Server, Run::Local(server::info)),
    command("lastsave", 1, FAST, Server, Run::Local(persistence::lastsave)),
    command("save", 1, 0, Server, Run::Control(Control::Save)),
    command("time", 1, FAST, Server, Run::Local(server::time)),
];

/// What Redis has and Nibble has not, so that the error can say which.
#[rustfmt::skip]
const MISSING: [(&str, &str); 9] = [
    ("lists", "blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx sort sort_ro"),
    ("hashes", "hdel hexists hget hgetall hincrby hincrbyfloat hkeys hlen hmget hmset hrandfield hscan hset hsetnx hstrlen hvals"),
    ("sets", "sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember smove spop srandmember srem sscan sunion sunionstore"),
    ("sorted sets", "bzmpop bzpopmax bzpopmin geoadd geodist geohash geopos georadius georadiusbymember geosearch geosearchstore zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard zinterstore zlexcount zmpop zmscore zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore"),
    ("streams", "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim"),
    ("HyperLogLogs", "pfadd pfcount pfmerge"),
    ("scripts", "eval eval_ro evalsha evalsha_ro fcall fcall_ro script"),
    ("pub/sub", "psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe"),
    ("clusters or replicas", "asking cluster failover psync readonly readwrite replconf replicaof slaveof sync wait waitaof"),
];

/// The command or subcommand that `arguments` name. Their number is not checked.
#[inline]
pub(super) fn find(arguments: Arguments<'_>) -> Done<&'static Command> {
    let command = COMMANDS
        .iter()
        .find(|command| is(arguments[0], command.name))
        .ok_or_else(|| unknown(arguments))?;
    let Some(word) = arguments.get(1).filter(|_| !command.subcommands.is_empty()) else {
        return Ok(command);
    };
    let found =
        command.subcommands.iter().find(|inner| is(word, &inner.name[command.name.len() + 1..]));
    found.ok_or_else(|| {
        quoting(
            "ERR unknown subcommand '",
            word,
            &format!("'. Try {} HELP.", command.name.to_uppercase()),
        )
    })
}

/// The key of a command that has one, and needs to know what that holds.
pub(super) fn key_read_by<'a>(arguments: &[&'a [u8]]) -> Option<&'a [u8]> {
    let command = COMMANDS.iter().find(|command| is(arguments[0], command.name))?;
    let reads = matches!(command.run, Run::Key(_) | Run::Each(_))
        && !matches!(command.name, "set" | "setex" | "psetex");
    arguments.get(1).copied().filter(|_| reads)
}

#[cold]
fn unknown(arguments: Arguments<'_>) -> Failure {
    let name = arguments[0];
    if let Some((what, _)) =
        MISSING.iter().find(|(_, known)| known.split(' ').any(|known| is(name, known)))
    {
        return quoting(
            "ERR unknown command '",
            name,
            &format!("': Nibble stores strings, and has no {what}"),
        );
    }
    let mut quoted = Vec::new();
    for argument in &arguments[1..] {
        if quoted.len() < 128 {
            quoted.extend([b"'", excerpt(argument, 128 - quoted.len()), b"' "].concat());
        }
    }
    let parts =
        [b"ERR unknown command '", excerpt(name, 128), b"', with args beginning with: ", &quoted];
    Failure::Error(parts.concat().into())
}
