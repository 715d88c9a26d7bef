//! Holds a commit that takes no more writes, and finds the last log record of each key.

use super::feed_state::FeedState;
use super::log_record::{BufferChunk, LogRecord, LogRecords};
use super::undo::UndoRecords;
use crate::store::log::Pin;
use nibble_layout::commit::Commit;
use nibble_layout::entry::{Entry, EntryHeader};
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use nibble_layout::record::Expiry;
use nibble_layout::shard_label::ShardLabel;
use nibble_layout::sync::prefetch;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The large values of a commit, by their keys.
pub(super) type Pins = BTreeMap<Box<[u8]>, Arc<Pin>>;

/// How many log records have their table cells prefetched together.
const GROUP: usize = 32;

pub(crate) struct SealedCommit {
    pub commit: Commit,
    /// When the commit was sealed, in milliseconds since 1970.
    pub time: u64,
    /// True if the commit removes all keys before its log records apply.
    pub clears: bool,
    pub(super) chunks: Vec<BufferChunk>,
    /// The number of log records that are not superseded.
    pub count: usize,
    pins: Pins,
    /// On a replica, the state of its keys after this commit.
    pub label: Option<FeedState>,
    /// In a shard, how the commit relates to those of the cluster.
    pub shard: Option<ShardLabel>,
    /// In a shard, the undo records of each thread, until the sequencer takes them.
    pub(super) undo: Vec<UndoRecords>,
}

/// Splits an encoded entry into its header, its key and its value.
#[inline(always)]
fn split(mut entry: &[u8]) -> (EntryHeader, &[u8], &[u8]) {
    let header = EntryHeader::decode(&mut entry).expect("a log record holds an entry");
    (header, &entry[..header.key_len], &entry[header.key_len..])
}

impl SealedCommit {
    pub(super) fn new(commit: Commit, clears: bool, pins: Pins) -> Self {
        Self {
            commit,
            time: Expiry::now().0,
            clears,
            chunks: Vec::new(),
            count: 0,
            pins,
            label: None,
            shard: None,
            undo: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, records: LogRecords) {
        self.chunks.extend(records.chunks);
        self.count += records.count;
        self.undo.extend(Some(records.undo).filter(|undo| undo.size > 0));
    }

    /// Whether the commit need not be made. One that ends a commit of a cluster is made even with no write.
    pub fn is_empty(&self) -> bool {
        self.count == 0 && !self.clears && !self.shard.is_some_and(|label| label.is_last)
    }

    /// The bytes of all log records, which is more than their entries have.
    pub fn buffered_bytes(&self) -> usize {
        self.chunks.iter().map(BufferChunk::len).sum()
    }

    /// The bytes of the commit's large values.
    pub fn pinned(&self) -> usize {
        self.pins.values().map(|pin| pin.len()).sum()
    }

    /// Marks all but the last record of each key as superseded, and calls `visit` with the hash of
    /// each key. `table` is scratch space for a hash table with linear probing. A cell holds 24
    /// bits of a hash, 24 bits for a chunk number, and 16 bits for an offset in the chunk.
    pub(super) fn deduplicate(&mut self, table: &mut Vec<u64>, mut visit: impl FnMut(Hash)) {
        let cells = self.count + self.count / 2 + 1;
        table.clear();
        table.reserve_exact(cells);
        table.resize(cells, 0);
        let mut group = Vec::with_capacity(GROUP);
        for number in 0..self.chunks.len() {
            let mut at = 0;
            while at < self.chunks[number].len() {
                while group.len() < GROUP
                    && let Some(record) = LogRecord::at(&self.chunks[number], at)
                {
                    let cell = ((u128::from(record.hash.0) * cells as u128) >> 64) as usize;
                    prefetch(&raw const table[cell]);
                    group.push((record, at, cell));
                    at += record.span();
                }
                for (record, at, mut cell) in group.drain(..) {
                    let ours = (record.hash.0 | 1) << 40 | (number << 16 | at) as u64;
                    loop {
                        let other = table[cell];
                        if other == 0 {
                            table[cell] = ours;
                            visit(record.hash);
                            break;
                        } else if (other ^ ours) >> 40 == 0
                            && let Some(later) = self.supersede_earlier(other, ours)
                        {
                            table[cell] = later;
                            break;
                        }
                        cell = if cell + 1 == cells { 0 } else { cell + 1 };
                    }
                }
            }
        }
    }

    /// If the records of two cells have the same key, marks the earlier record as superseded and
    /// returns the cell of the later one.
    #[inline]
    fn supersede_earlier(&mut self, one: u64, other: u64) -> Option<u64> {
        let place = |cell: u64| ((cell << 24 >> 40) as usize, cell as u16 as usize);
        let [first, second] = [one, other].map(place).map(|(number, at)| {
            let record =
                LogRecord::at(&self.chunks[number], at).expect("a cell points to a log record");
            (record.order, split(record.entry(&self.chunks[number], at)).1)
        });
        if first.1 != second.1 {
            return None;
        }
        let (earlier, later) = if first.0.follows(second.0) { (other, one) } else { (one, other) };
        LogRecord::supersede(&mut self.chunks[place(earlier).0], place(earlier).1);
        self.count -= 1;
        Some(later)
    }

    /// Visits the last state of each key that the commit has changed, in no particular order.
    #[inline(always)]
    pub fn try_for_each(
        &self,
        mut visit: impl FnMut(SealedRecord<'_>) -> Result<()>,
    ) -> Result<()> {
        for chunk in &self.chunks {
            let mut at = 0;
            while let Some(record) = LogRecord::at(chunk, at) {
                if !record.is_superseded() {
                    let pins = record.is_pinned().then_some(&self.pins);
                    visit(SealedRecord { encoded: record.entry(chunk, at), pins })?;
                }
                at += record.span();
            }
        }
        Ok(())
    }
}

/// The last state of one key in a sealed commit.
pub(crate) struct SealedRecord<'a> {
    encoded: &'a [u8],
    /// The commit's large values, if this key's value is one of them.
    pins: Option<&'a Pins>,
}

impl<'a> SealedRecord<'a> {
    /// The whole entry as a block holds it, unless the value is under a pin.
    #[inline(always)]
    pub fn encoded(&self) -> Option<&'a [u8]> {
        self.pins.is_none().then_some(self.encoded)
    }

    /// The pin on the value, if it is large.
    pub fn pin(&self) -> Option<&'a Arc<Pin>> {
        Some(&self.pins?[split(self.encoded).1])
    }

    pub fn entry(&self) -> Entry<'a> {
        let (header, key, value) = split(self.encoded);
        let value = self.pins.map_or(value, |pins| pins[key].bytes());
        assert_eq!(value.len(), header.value_len, "the last log record of a key has its last pin");
        Entry::new(key, value, header.meta)
    }
}
