//! What keeps an operation from finishing under its lock.

use super::space::Halt;
use nibble_layout::error::Error;
use nibble_layout::hash::Hash;

/// Why an operation must let go of its lock and its epoch, and start over.
#[derive(Debug)]
pub(crate) enum Stall {
    /// The key's partition is being rebuilt.
    Frozen,
    /// Something that needs no help must happen first.
    Later,
    /// Both of the key's buckets are full.
    Crowded,
    /// The head has no room for a record of this many bytes.
    Head(usize),
    /// The request's value must be copied into a draft.
    Stage,
    /// An empty draft of at least this many bytes is needed.
    Draft(usize),
    /// The caller's account must cover this many bytes.
    Memory(usize),
    /// A transaction lacks room of this kind.
    Lacks(Lack),
    /// The key may be on the disk.
    Cold,
    /// The disk must make way for a write of this many bytes, or for a delete.
    Disk(Option<usize>),
    /// It has asked for what it needs, and will be woken.
    Parked,
    /// The request is about the whole store.
    Global,
    /// It has failed for good.
    Failed(Error),
}

/// What must be at hand before a transaction changes anything.
#[derive(Debug)]
pub(crate) enum Lack {
    /// Drafts with these lengths.
    Drafts(Box<[usize]>),
    /// Slots for this many new keys. The one with this hash found none.
    Slots(usize, Hash),
    /// This many free segments.
    Segments(usize),
    /// These keys, which may be on the disk.
    Keys(Vec<Box<[u8]>>),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Halt> for Stall {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Busy => Self::Later,
            Halt::Parked => Self::Parked,
            Halt::Failed(error) => Self::Failed(error),
        }
    }
}
