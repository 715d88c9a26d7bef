//! Implements memcached's text protocol.
//!
//! `parse` turns input into requests, and `handler` runs them in groups. `commands` builds
//! memcached's commands from the store's `Key` trait, and `stats` the report.

mod commands;
mod forward;
mod handler;
mod parse;
mod routing;
mod stats;

pub(crate) use handler::MemcachedHandler;
