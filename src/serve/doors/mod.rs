//! The doors for Redis and memcached clients: sockets, served by an event loop on each core.
//!
//! A protocol turns bytes into calls of a store [`Session`], and their results into bytes. It does no
//! I/O, and leaves a request in the input until that is done, so one that must wait is read again.

mod connection;
mod conversation;
mod event_loop;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod hall;
mod http;
mod input;
mod memcached;
mod output;
mod password;
mod resp;

pub(super) use connection::{Arrival, CONNECTION_BYTES};
pub(super) use event_loop::EventLoop;
pub(super) use hall::Hall;
pub(crate) use password::Password;

use crate::store::{Engine, Halt, Session};
use hall::Counts;
use nibble_layout::error::Error;
use output::Output;

/// The longest value that a request can bring or build, as in Redis. Rings take twice that.
const MAX_VALUE: usize = 512 << 20;
/// The longest value before a client has given the password.
const MAX_UNTRUSTED_VALUE: usize = 16 << 10;

/// A protocol that the daemon speaks on a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Door {
    Resp,
    Memcached,
}

impl Door {
    /// Its flag, and the name of its sockets under systemd.
    pub fn name(self) -> &'static str {
        match self {
            Self::Resp => "resp",
            Self::Memcached => "memcached",
        }
    }

    /// What a client gets that is not let in. It starts with the words that its library knows.
    pub fn refusal(self, error: &Error) -> String {
        match self {
            Self::Resp => format!("-ERR max number of clients reached: {error}\r\n"),
            Self::Memcached => format!("ERROR Too many open connections: {error}\r\n"),
        }
    }
}

/// What a protocol works with.
struct Context<'a> {
    session: Session<'a>,
    out: &'a mut Output,
    engine: &'a Engine,
    hall: &'a Hall,
    /// Those of this event loop.
    counts: &'a Counts,
}

/// What a protocol needs next.
#[derive(Debug)]
enum Next {
    /// Another call.
    Again,
    /// More input: this much in all, if that is known.
    Input(Option<usize>),
    /// That its replies are sent.
    Flush,
    /// Another try, when the store allows it.
    Retry(Halt),
    /// That its replies are sent, and the connection closed. It may have a reason to log.
    Close(Option<&'static str>),
}

/// One client's side of a protocol.
trait Protocol {
    /// Runs a group of requests from the start of `input`. Returns how many bytes are done with.
    fn run(&mut self, input: &[u8], context: &mut Context<'_>) -> (usize, Next);

    /// There is no memory for the request at the start of the input. The next calls must pass over
    /// it and answer with `error`, or close.
    fn refuse(&mut self, error: Error);

    /// Whether the client has yet to give the password.
    fn is_untrusted(&self) -> bool;
}
