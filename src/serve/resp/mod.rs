//! Implements Redis's protocol, RESP2 and RESP3, with the replies and error texts of Redis 7.2.
//!
//! `handler` splits the input into requests with `parse`, and passes each to `dispatch`. That finds
//! the command with `lookup`, and runs it, or queues it in `multi` while a transaction is open. A replica
//! sends writes to its primary through `forward`.
//!
//! `commands` has the table of commands and their implementations, and `command` defines an entry
//! of that table. Commands write their results through `reply`, change the connection's `state`,
//! and list keys through `keyspace` and `glob`.

mod command;
mod commands;
mod dispatch;
mod forward;
mod glob;
mod handler;
mod keyspace;
mod lookup;
mod multi;
mod parse;
mod reply;
mod routing;
mod split;
mod state;

pub(crate) use handler::RespHandler;
