//! Encodes a log record: the new state of one key, as a commit buffer holds it. Log
//! records go to the log on the disk, and differ from the records in segments. Its `order` is the
//! version of the key's bucket, which tells the later of two records of one key.
//!
//! ```text
//! | hash u64 | order u64 | flags and length u32 | the entry, encoded as in a block |
//! ```

use super::undo::UndoRecords;
use nibble_layout::hash::Hash;
use nibble_layout::index::Order;

pub(super) const HEADER: usize = 20;

/// A flag: the value is under a pin, and not in the record.
pub(super) const PINNED: u32 = 1 << 31;

/// A flag: a later record of the same commit has the same key.
const SUPERSEDED: u32 = 1 << 30;

/// Consecutive log records. Each starts within the first 64 KiB, so its offset fits 16 bits.
pub(super) type BufferChunk = Vec<u8>;

/// The header of a log record.
#[derive(Clone, Copy)]
pub(super) struct LogRecord {
    pub hash: Hash,
    pub order: Order,
    /// The length of the entry, and the flags.
    pub(super) word: u32,
}

impl LogRecord {
    #[inline(always)]
    pub fn at(chunk: &[u8], at: usize) -> Option<Self> {
        let (hash, rest) = chunk[at..].split_first_chunk()?;
        let (order, rest) = rest.split_first_chunk()?;
        let (hash, order) = (Hash(u64::from_le_bytes(*hash)), Order(u64::from_le_bytes(*order)));
        Some(Self { hash, order, word: u32::from_le_bytes(*rest.first_chunk()?) })
    }

    #[inline(always)]
    pub(super) fn encode(self) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        bytes[..8].copy_from_slice(&self.hash.0.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.order.0.to_le_bytes());
        bytes[16..].copy_from_slice(&self.word.to_le_bytes());
        bytes
    }

    /// The bytes from the start of this record to the next.
    #[inline(always)]
    pub fn span(self) -> usize {
        HEADER + (self.word & !(PINNED | SUPERSEDED)) as usize
    }

    #[inline(always)]
    pub fn entry(self, chunk: &[u8], at: usize) -> &[u8] {
        &chunk[at + HEADER..at + self.span()]
    }

    #[inline(always)]
    pub fn is_pinned(self) -> bool {
        self.word & PINNED != 0
    }

    #[inline(always)]
    pub fn is_superseded(self) -> bool {
        self.word & SUPERSEDED != 0
    }

    #[inline(always)]
    pub fn supersede(chunk: &mut [u8], at: usize) {
        chunk[at + HEADER - 1] |= (SUPERSEDED >> 24) as u8;
    }
}

/// The log records that one buffer has for one commit.
#[derive(Default)]
pub(super) struct LogRecords {
    pub chunks: Vec<BufferChunk>,
    pub count: usize,
    /// In a shard, the states that the keys had before.
    pub undo: UndoRecords,
}
