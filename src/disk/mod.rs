//! A data directory: logs of commits, runs that are ordered by [`Rank`], and a manifest.
//!
//! ```text
//! commit ──► log          memory ──► young run ──► fewer young runs ──► base run
//!            (replayed)      └──────── while all keys are in memory ──────▲
//! ```
//!
//! The store is what results from replaying the logs over the runs. Runs are written from memory
//! while writers go on, so they may hold parts of any commit up to [`Edition::newest`]. They enter
//! the manifest only once that commit is durable, and replaying makes such parts whole.
//!
//! This module knows files, bytes and ordering. The store decides what is written, and when.

mod check;
mod copy;
mod directory;
mod edition;
mod entry;
mod file;
mod filter;
mod folder;
mod frame;
mod log;
mod manifest;
mod merged;
mod merging;
mod output;
mod policy;
mod rank;
mod ring;
#[cfg(test)]
pub(crate) mod simulation;
mod slice;
mod witness;

pub(crate) use check::{Inspection, Salvaged};
pub(crate) use copy::{Snapshot, back_up, restore};
pub(crate) use directory::Directory;
pub(crate) use edition::{Edition, Search};
pub(crate) use entry::{Entries, Entry, Front, MAX_INLINE};
pub(crate) use file::{Place, is_data_directory};
pub(crate) use folder::{Folder, RealFolder};
pub(crate) use frame::Writer;
pub(crate) use frame::bytes_of;
pub(crate) use log::{Commits, Heading, Log};
pub(crate) use manifest::Identity;
pub(crate) use merging::Merge;
pub(crate) use output::{Output, Written};
pub(crate) use policy::{Load, Pace, Sizes};
pub(crate) use rank::{LANES, Rank};
pub(crate) use ring::Ring;
