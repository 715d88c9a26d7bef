//! The store: an index over one log for each socket, with compaction in the background.

mod api;
mod bequest;
mod copy;
mod counters;
mod defragment;
mod durable;
mod engine;
mod entry;
mod growth;
mod janitor;
mod keeper;
mod key;
mod lease;
mod log;
mod memory;
mod ops;
mod options;
mod pass;
mod per_core;
mod pinned;
mod plan;
#[cfg(test)]
mod power_loss;
mod record_sizes;
mod recovery;
mod relief;
mod run;
mod scan;
mod session;
mod site;
mod space;
mod stall;
mod stats;
mod tokens;
mod transaction;

pub use api::Store;
pub use options::{Durability, Options, Tuning};

pub(crate) use bequest::{Bequest, Books};
pub(crate) use durable::Filter;
pub(crate) use engine::{Engine, spawn};
pub(crate) use key::{Direct, Key};
pub(crate) use log::{Draft, Pin};
pub(crate) use memory::random;
pub(crate) use ops::{Sink, Splice, parse_integer};
pub(crate) use options::Watch;
pub(crate) use plan::Plan;
pub(crate) use run::Batch;
pub(crate) use session::{Caller, Session};
pub(crate) use space::{Account, Charge, Claim, Halt, Progress, Term};
pub(crate) use stall::Stall;
pub(crate) use tokens::Watched;
pub(crate) use transaction::{Scope, Transaction};
