//! Rolls a shard back. The work goes with the writes that are undone, not with the size of the store.

use super::handle::ShardStore;
use crate::disk::{RunLookup, SortKey};
use crate::store::commit::{Ending, IN_RUNS, UndoCommit};
use crate::store::feed::KeyWriter;
use nibble_layout::entry::Entry;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::feed::{BLOCK, MAX_INLINE};
use nibble_layout::index::Order;
use nibble_layout::record::Expiry;

/// The state of each key before its first change in `commits`.
fn first_states(commits: &[UndoCommit], hash_of: impl Fn(&[u8]) -> u64) -> Vec<Entry<'_>> {
    let mut all = Vec::new();
    for (nth, commit) in commits.iter().enumerate() {
        all.extend(
            commit
                .records
                .iter()
                .flat_map(|records| records.iter())
                .map(|(order, entry)| (nth, order, entry)),
        );
    }
    // The records of a key become neighbours, with those of its oldest commit first.
    let mut sorted =
        Vec::from_iter(all.iter().enumerate().map(|(at, (.., entry))| (hash_of(entry.key), at)));
    sorted.sort_unstable();
    let mut first = Vec::<&(usize, Order, Entry<'_>)>::new();
    for same_hash in sorted.chunk_by(|a, b| a.0 == b.0) {
        let start = first.len();
        for record @ (nth, order, entry) in same_hash.iter().map(|&(_, at)| &all[at]) {
            match first[start..].iter_mut().find(|known| known.2.key == entry.key) {
                Some(known) if known.0 == *nth && known.1.follows(*order) => *known = record,
                Some(_) => {}
                None => first.push(record),
            }
        }
    }
    first.into_iter().map(|&(.., entry)| entry).collect()
}

impl ShardStore {
    /// Undoes every commit above `to`, and seals that as the commit `number`. Returns how many keys it has
    /// restored. No other thread may change a key meanwhile. After an error, the store must not be served.
    pub fn roll_back(&self, to: u64, number: u64) -> Result<usize> {
        let restored = self.undo_above(to, number)?;
        self.commits().lock_shard().seal(&*self.keyspace, number + 1, Ending::Always);
        Ok(restored)
    }

    /// Like [`ShardStore::roll_back`], but leaves the commit open.
    pub(super) fn undo_above(&self, to: u64, number: u64) -> Result<usize> {
        let mut shard = self.commits().lock_shard();
        if to < shard.log().undo_floor || shard.log().open.is_partial {
            let message = format!(
                "this node's copy of its shard cannot go back to commit {to}; has etcd or the data directory been restored from a backup?"
            );
            return Err(Error::new(ErrorKind::PositionLost, message));
        }
        shard.seal(&*self.keyspace, number, Ending::Nothing);
        let open = &mut shard.log().open;
        // A shard that has left cleanly goes back to a point that its last primary may have passed.
        (open.rollback_to, open.recovery_point) = (Some(to), open.recovery_point.min(to));
        let undone = shard.log().take_undo_above(to);
        // The memory of the undo records is what the restored keys need.
        shard.release(&undone);
        drop(shard);

        let states = first_states(&undone, |key| self.keyspace.logs.mapped().hash(key).0);
        // The throttle may be waiting for a flush, which waits for the cut, and so for this rollback.
        self.commits().throttle.set_bypassed(true);
        self.keyspace.set_keeps_undo(false);
        let restored = self.restore(&states).map(|()| states.len());
        self.keyspace.set_keeps_undo(true);
        self.commits().throttle.set_bypassed(false);
        if restored.is_err() {
            // A replica will try this rollback again, and needs the records for that.
            self.commits().lock_shard().put_back(undone);
        }
        restored
    }

    fn restore(&self, states: &[Entry<'_>]) -> Result<()> {
        let (mut writer, mut block) = (KeyWriter::new(&self.feed), Vec::new());
        let mut write = |entry: Entry<'_>| {
            if entry.len > MAX_INLINE {
                return writer.write_large(entry, None).map(drop);
            }
            entry.encode(&mut block);
            if block.len() >= BLOCK {
                writer.write_block(&block, false)?;
                block.clear();
            }
            Ok(())
        };
        // Deletes come first, since they make room.
        let (absent, others): (Vec<_>, Vec<_>) = states
            .iter()
            .partition(|entry| entry.meta.expiry == Expiry::GONE && entry.meta != IN_RUNS);
        for &entry in absent.into_iter().chain(others) {
            if entry.meta != IN_RUNS {
                write(entry)?;
                continue;
            }
            let version = self.tier.directory.version();
            let sort_key = SortKey::of(self.keyspace.logs.mapped().hash(entry.key));
            match RunLookup::new(&version, sort_key).finish(entry.key)? {
                Some(mut found) => {
                    let meta = found.entry().meta;
                    write(Entry::new(entry.key, &found.value()?, meta))?
                }
                None => write(Entry::gone(entry.key))?,
            }
        }
        writer.write_block(&block, false)
    }
}
