//! Holds the state of a Redis connection that commands can change.

use crate::serve::net::Labels;

/// Whether commands are answered.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReplyMode {
    On,
    Off,
    /// The next replies are dropped. The count includes the reply to CLIENT REPLY SKIP itself.
    Skip(u8),
}

/// The part of a connection that commands can change. A command works on a copy, since it may be
/// run again.
#[derive(Clone)]
pub(super) struct ClientState {
    pub labels: Labels,
    pub is_trusted: bool,
    pub replies: ReplyMode,
    /// Whether a replica in a cluster may answer reads from its own copy, after READONLY.
    pub may_be_stale: bool,
}
