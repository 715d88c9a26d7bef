//! Commands on the connection itself: the handshake, the password, and CLIENT.

use super::reply::{Done, Failure, Reply, SYNTAX, is, quoting, wrong_arity};
use super::table::Arguments;
use super::{Local, Replies, VERSION};
use crate::serve::doors::Door;
use crate::serve::doors::hall::{Count, Profile};
use crate::store::parse_integer;
use std::sync::atomic::Ordering::Relaxed;

/// The longest name of a client or of its library.
const MAX_LABEL: usize = 256;

pub(super) fn ping(_: &mut Local<'_>, arguments: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    match arguments[1..] {
        [] => reply.status("PONG"),
        [message] => reply.bulk(message),
        _ => Err(wrong_arity("ping")),
    }
}

fn authenticate(local: &mut Local<'_>, user: &[u8], guess: &[u8]) -> Done {
    if local.hall.password.as_ref().is_none_or(|password| password.matches(guess))
        && user == b"default"
    {
        local.state.is_trusted = true;
        return Ok(());
    }
    local.counts.add(Count::WrongPasswords, 1);
    Err("WRONGPASS invalid username-password pair or user is disabled.".into())
}

pub(super) fn auth(local: &mut Local<'_>, arguments: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    match arguments[1..] {
        [_] if local.hall.password.is_none() => Err(
            "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?".into(),
        ),
        [guess] => authenticate(local, b"default", guess),
        [user, guess] => authenticate(local, user, guess),
        _ => Err(SYNTAX.into()),
    }?;
    reply.ok()
}

/// Checks a word that CLIENT LIST will show.
fn label(word: &[u8], what: &str) -> Done<String> {
    if !word.iter().all(u8::is_ascii_graphic) {
        Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into())
    } else if word.len() > MAX_LABEL {
        Err(format!("ERR {what} cannot have more than {MAX_LABEL} characters.").into())
    } else {
        Ok(String::from_utf8_lossy(word).into())
    }
}

pub(super) fn hello(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let is_resp3 = match arguments.get(1).map(|version| parse_integer(version)) {
        None => local.state.labels.is_resp3,
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut options, mut credentials, mut name) =
        (arguments.get(2..).unwrap_or_default(), None, None);
    while !options.is_empty() {
        match options {
            [option, user, guess, rest @ ..] if is(option, "auth") => {
                (credentials, options) = (Some((user, guess)), rest)
            }
            [option, word, rest @ ..] if is(option, "setname") => {
                (name, options) = (Some(label(word, "Client names")?), rest)
            }
            _ => return Err(quoting("ERR Syntax error in HELLO option '", options[0], "'")),
        }
    }
    credentials.map_or(Ok(()), |(user, guess)| authenticate(local, user, guess))?;
    if !local.state.is_trusted {
        return Err("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time".into());
    }
    local.state.labels.name = name.unwrap_or_else(|| local.state.labels.name.clone());
    (local.state.labels.is_resp3, reply.is_resp3) = (is_resp3, is_resp3);
    let words =
        |reply: &mut Reply<'_>, words: &[&str]| words.iter().try_for_each(|word| reply.bulk(word));
    reply.map(7)?;
    words(reply, &["server", "redis", "version", VERSION, "proto"])?;
    reply.integer(2 + u8::from(is_resp3))?;
    reply.bulk("id")?;
    reply.integer(local.profile.id)?;
    words(reply, &["mode", "standalone", "role", "master", "modules"])?;
    reply.array(0)
}

pub(super) fn getname(local: &mut Local<'_>, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    match &*local.state.labels.name {
        "" => reply.null(),
        name => reply.bulk(name),
    }
}

pub(super) fn setname(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    local.state.labels.name = label(arguments[2], "Client names")?;
    reply.ok()
}

pub(super) fn setinfo(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let field = match arguments[2] {
        name if is(name, "lib-name") => &mut local.state.labels.library,
        name if is(name, "lib-ver") => &mut local.state.labels.version,
        name => return Err(quoting("ERR Unrecognized option '", name, "'")),
    };
    *field = label(arguments[3], &String::from_utf8_lossy(arguments[2]))?;
    reply.ok()
}

pub(super) fn replies(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    local.state.replies = match arguments[2] {
        mode if is(mode, "on") => Replies::On,
        mode if is(mode, "off") || is(mode, "skip") && local.state.replies == Replies::Off => {
            Replies::Off
        }
        mode if is(mode, "skip") => Replies::Skip(2),
        _ => return Err(SYNTAX.into()),
    };
    reply.ok()
}

/// NO-EVICT. No client is ever dropped to make room, so it changes nothing.
pub(super) fn no_evict(_: &mut Local<'_>, arguments: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    if is(arguments[2], "on") || is(arguments[2], "off") { reply.ok() } else { Err(SYNTAX.into()) }
}

fn describe(local: &Local<'_>, profile: &Profile) -> String {
    let labels = if profile.id == local.profile.id {
        local.state.labels.clone()
    } else {
        profile.labels().clone()
    };
    let (Profile { id, addresses: [theirs, ours], since, .. }, now) =
        (profile, local.hall.uptime());
    let [age, idle] = [*since, profile.active.load(Relaxed)].map(|then| now.saturating_sub(then));
    format!(
        "id={id} addr={theirs} laddr={ours} name={} age={age} idle={idle} flags=N db=0 sub=0 psub=0 user=default resp={} lib-name={} lib-ver={}\n",
        labels.name,
        2 + u8::from(labels.is_resp3),
        labels.library,
        labels.version,
    )
}

pub(super) fn info(local: &mut Local<'_>, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    reply.text(&describe(local, local.profile))
}

pub(super) fn list(local: &mut Local<'_>, arguments: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    let mut clients = local.hall.clients();
    clients.retain(|client| client.door == Door::Resp);
    match arguments[2..] {
        [] => {}
        [option, kind] if is(option, "type") && is(kind, "normal") => {}
        [option, kind] if is(option, "type") => {
            match ["master", "replica", "slave", "pubsub"].iter().any(|name| is(kind, name)) {
                true => clients.clear(),
                false => return Err(quoting("ERR Unknown client type '", kind, "'")),
            }
        }
        [option, _, ..] if is(option, "id") => {
            let id = |id: &&[u8]| parse_integer(id).ok_or(Failure::from("ERR Invalid client ID"));
            let ids =
                arguments[3..].iter().map(id).collect::<Done<std::collections::BTreeSet<_>>>()?;
            clients.retain(|client| ids.contains(&(client.id as i64)));
        }
        _ => return Err(SYNTAX.into()),
    }
    // The text is built beside the reply, so the account must cover it twice.
    let len = clients.iter().map(|client| describe(local, client).len()).sum::<usize>();
    let mut claim = local.account.claim();
    claim.add(2 * len)?;
    reply.text(&clients.iter().map(|client| describe(local, client)).collect::<String>())
}
