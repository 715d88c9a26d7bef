//! What the test programs share.

#![allow(dead_code, reason = "each program uses a part")]

pub mod child;
pub mod daemon;
pub mod directory;
pub mod doors;
pub mod fragmentation;
pub mod model;
pub mod pools;
pub mod raw;
pub mod values;

/// Settings that force growth, displacement, extents and compaction within a few hundred writes.
pub const TINY: &str = "segment=4096,columns=3";
