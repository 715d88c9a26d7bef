//! The store: an index over one log for each socket, with compaction in the background.

mod api;
mod bequest;
mod copy;
mod counters;
mod defragment;
mod engine;
mod entry;
mod growth;
mod janitor;
mod keeper;
mod lease;
mod log;
mod memory;
mod ops;
mod options;
mod pass;
mod pinned;
mod plan;
#[cfg(test)]
mod power_loss;
mod recovery;
mod relief;
mod run;
mod scan;
mod site;
mod space;
mod stats;

pub use api::Store;
pub use options::{Options, Tuning};

pub(crate) use bequest::{Bequest, Books};
pub(crate) use engine::{Engine, spawn};
pub(crate) use log::{Draft, Pin};
pub(crate) use memory::random;
pub(crate) use ops::Sink;
pub(crate) use options::Watch;
pub(crate) use plan::Plan;
pub(crate) use run::Batch;
pub(crate) use space::{Charge, Halt, Progress, Term};
