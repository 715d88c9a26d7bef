//! Pools: logs in files, of persistent memory if the host has it, that outlast the process.
//!
//! ```text
//! | header | journals | extents ──►      free      ◄── segments |
//!                                           boundary ─┘
//! ```
//!
//! A pool holds each key at most once. A write appends a record and marks the one that it replaces
//! as dead, in one atomic [`Transaction`]. So there are no sequence numbers to compare and no
//! tombstones to keep, and a delete needs no room.
//!
//! This module knows files, bytes and ordering. The store decides what goes where.

mod barrier;
mod check;
mod damage;
mod files;
mod format;
mod journal;
mod large;
mod membership;
mod records;
mod segments;
#[cfg(test)]
pub(crate) mod simulation;
mod slide;
mod survey;

use barrier::Barrier;
pub(crate) use check::Examination;
pub(crate) use damage::Damage;
pub(crate) use files::Medium;
pub(crate) use format::{CHECK, FIRST_RECORD, Geometry, STUB};
pub(crate) use journal::{MAX_KILLS, Transaction};
pub(crate) use membership::Request;
pub(crate) use records::Contents;
pub(crate) use survey::{Segment, Survey};

use nibble_layout::Offset;
use nibble_layout::bytes::SharedBytes;
use nibble_numa::{Flusher, Mapping};
use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Mutex;

/// One file.
pub(crate) struct Pool {
    pub path: PathBuf,
    pub file: File,
    /// The file that says that the pool exists. It is open for the sake of its lock.
    _witness: Option<File>,
    /// Where it lies in the log space.
    pub range: Range<usize>,
    pub medium: Medium,
    /// The NUMA node to which its device is attached.
    pub node: Option<usize>,
    /// What makes stores durable, unless `msync` does.
    flusher: Option<Flusher>,
    /// Held while the header's record of a slide is in use.
    sliding: Mutex<()>,
}

/// The pools of one store, mapped side by side in the order of their numbers.
pub(crate) struct Pools {
    pub geometry: Geometry,
    /// A random number that they share. Every check depends on it.
    set: u64,
    /// The bytes of log space from one pool to the next.
    pub stride: usize,
    pub members: Vec<Pool>,
    pub mapping: Mapping,
    log: SharedBytes,
    /// Whether the files are only being examined, so that stores never reach them.
    is_private: bool,
    /// Held while a large transaction has the first pool's phase.
    committing: Mutex<()>,
    #[cfg(test)]
    simulation: Option<std::sync::Arc<simulation::Simulation>>,
}

impl Pools {
    /// The pool that holds the `len` bytes at `at`.
    fn holding(&self, at: Offset, len: usize) -> Option<&Pool> {
        let at = at.0 as usize;
        self.members.iter().find(|pool| pool.range.start <= at && at + len <= pool.range.end)
    }

    /// A place as it is stored, so that it holds whatever the sizes of the pools are.
    #[inline(always)]
    fn address(&self, at: Offset) -> u64 {
        match at.0 < self.stride as u64 {
            true => at.0,
            false => (at.0 / self.stride as u64) << 48 | (at.0 % self.stride as u64),
        }
    }

    /// The inverse of `address`, if `len` bytes from there lie in a pool.
    fn locate(&self, address: u64, len: usize) -> Option<Offset> {
        let (number, within) = ((address >> 48) as usize, (address << 16 >> 16) as usize);
        let at = Offset((number * self.stride + within) as u64);
        (within < self.stride && self.holding(at, len).is_some()).then_some(at)
    }

    /// Where the segment that holds `at` starts.
    fn segment_at(&self, at: Offset) -> Offset {
        Offset(at.0 & !(self.geometry.segment as u64 - 1))
    }
}
