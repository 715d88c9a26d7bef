//! Finds a command in the table by name, and explains a name that is not there.

use super::command::{Command, CommandFn};
use super::parse::Arguments;
use super::reply::{CommandResult, Failure, excerpt, is, quoting};

/// The Redis features that Nibble lacks, with their commands, so that the error can name the
/// feature.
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
    ("Redis replication", "failover psync replconf replicaof slaveof sync wait waitaof"),
];

/// Finds the command or subcommand that `arguments` name. The number of arguments is not checked.
#[inline]
pub(super) fn find(
    commands: &'static [Command],
    arguments: Arguments<'_>,
) -> CommandResult<&'static Command> {
    let command = commands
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

/// The key to prefetch for a command that needs the current value of its first key. In a shard, so does SET.
pub(super) fn key_read_by<'a>(
    commands: &[Command],
    arguments: &[&'a [u8]],
    is_shard: bool,
) -> Option<&'a [u8]> {
    let command = commands.iter().find(|command| is(arguments[0], command.name))?;
    let reads = matches!(command.run, CommandFn::Key(_) | CommandFn::Each(_))
        && (is_shard || !matches!(command.name, "set" | "setex" | "psetex"));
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
