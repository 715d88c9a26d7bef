//! Applies the commits of a shard's primary to a replica, under the primary's numbers.
//!
//! A commit is applied as it arrives, with undo records, so a replica can roll back as its primary does. A
//! copy has no undo records for what its pages hold. It counts as complete only once the recovery point has
//! passed all of that.

use super::handle::ShardStore;
use crate::store::commit::{Ending, WriteSize};
use crate::store::feed::KeyWriter;
use crate::store::log::ExtentWriter;
use crate::store::memory::Halt;
use nibble_layout::entry::Entry;
use nibble_layout::error::{Error, Result};
use nibble_layout::feed::Message;
use nibble_layout::record::Meta;
use nibble_layout::shard_label::ShardLabel;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

enum Value {
    Buffer(Vec<u8>),
    Extent(ExtentWriter),
}

/// A large value that is being received.
struct Large {
    key: Box<[u8]>,
    meta: Meta,
    missing: usize,
    value: Value,
}

/// The only writer of a replica's store.
pub(crate) struct ShardApplier<'a> {
    store: &'a ShardStore,
    writer: KeyWriter<'a>,
    /// The label of the commit that is being received, unless a snapshot is.
    label: Option<ShardLabel>,
    /// Whether the entries of that commit need not be applied.
    skips: bool,
    is_in_snapshot: bool,
    /// After a snapshot, the highest number whose writes its pages may hold.
    copied_up_to: Option<u64>,
    large: Option<Large>,
    /// What the write throttle keeps between the tries of one commit.
    fresh_limits_at: Option<u64>,
}

impl<'a> ShardApplier<'a> {
    pub fn new(store: &'a ShardStore) -> Self {
        Self {
            store,
            writer: KeyWriter::new(&store.feed),
            label: None,
            skips: false,
            is_in_snapshot: false,
            copied_up_to: None,
            large: None,
            fresh_limits_at: None,
        }
    }

    /// Drops all keys, before a snapshot.
    pub fn begin_snapshot(&mut self) {
        let ShardStore { keyspace, feed, .. } = self.store;
        let mut shard = self.store.commits().lock_shard();
        shard.seal(&**keyspace, 0, Ending::Nothing);
        let log = shard.log();
        (log.open, log.written) = (ShardLabel { is_partial: true, ..ShardLabel::default() }, 0);
        let dropped = log.take_undo_above(0);
        shard.release(&dropped);
        // No flush may end before the disk says that the copy is incomplete.
        shard.seal(&**keyspace, 0, Ending::Always);
        self.store.interrupt_flush();
        drop(shard);
        keyspace.set_keeps_undo(false);
        feed.clear_keys();
        self.is_in_snapshot = true;
    }

    /// Ends a snapshot that has all commits up to `closed`, and no write above `newest`.
    pub fn end_snapshot(&mut self, closed: u64, newest: u64) {
        let mut shard = self.store.commits().lock_shard();
        shard.seal(&*self.store.keyspace, closed + 1, Ending::Nothing);
        let log = shard.log();
        (log.open.previous, log.written, log.undo_floor) = (closed, closed, newest);
        self.store.keyspace.set_keeps_undo(true);
        (self.is_in_snapshot, self.copied_up_to) = (false, Some(newest));
    }

    /// Whether the disk has caught up enough for the next commit. While a flush waits for the cut, the
    /// answer is yes, since the cut may wait for that commit.
    pub fn is_ready(&mut self) -> Result<bool> {
        let throttle = &self.store.commits().throttle;
        let write = WriteSize { len: Some(0), adds_large_value: false };
        let is_ready = self.store.tier.awaits_cut.load(Relaxed)
            || throttle.admit(write)?
            || match throttle.wait(write, &mut self.fresh_limits_at, Waker::noop().clone()) {
                Err(Halt::Failed(error)) => return Err(error),
                waited => waited.is_ok(),
            };
        self.fresh_limits_at.take_if(|_| is_ready);
        Ok(is_ready)
    }

    /// Begins a commit of the primary's directory, or begins it again.
    pub fn begin(&mut self, label: ShardLabel) -> Result<()> {
        (self.label, self.skips, self.large) = (None, false, None);
        self.writer.set_held(0);
        if self.is_in_snapshot {
            return Ok(());
        }
        let mut shard = self.store.commits().lock_shard();
        // An earlier primary has sent a later number, so a rollback will follow that undoes this one.
        self.skips = label.number < shard.newest();
        if self.skips {
            return Ok(());
        }
        self.label = Some(label);
        match label.rollback_to {
            Some(to) if !shard.log().open.is_partial => {
                drop(shard);
                self.skips = true;
                return self.store.undo_above(to, label.number).map(drop);
            }
            _ if shard.log().open.number == label.number => {}
            _ => shard.seal(&*self.store.keyspace, label.number, Ending::Nothing),
        }
        shard.log().open.rollback_to = label.rollback_to;
        Ok(())
    }

    /// Applies the contents of a commit or of a snapshot.
    pub fn apply(&mut self, message: &Message<'_>) -> Result<()> {
        if self.skips {
            return Ok(());
        }
        // A commit was admitted as a whole, by `is_ready`.
        let throttle = &self.store.commits().throttle;
        throttle.set_bypassed(!self.is_in_snapshot);
        let written = self.write(message);
        throttle.set_bypassed(false);
        written
    }

    fn write(&mut self, message: &Message<'_>) -> Result<()> {
        match *message {
            Message::Entries(block) => self.writer.write_block(block, false)?,
            Message::Large(Entry { key, len, meta, .. }) => {
                let value = match len <= self.store.keyspace.logs.geometry.inline_max {
                    true => Value::Buffer(Vec::with_capacity(len)),
                    false => Value::Extent(self.writer.take_extent(len)?),
                };
                self.writer.set_held(matches!(value, Value::Extent(_)).into());
                self.large = Some(Large { key: key.into(), meta, missing: len, value });
            }
            Message::Value(bytes) => self.add_to_value(bytes)?,
            _ => {
                return Err(Error::protocol("a shard's stream has a message that is out of place"));
            }
        }
        Ok(())
    }

    fn add_to_value(&mut self, bytes: &[u8]) -> Result<()> {
        let large = self.large.as_mut().filter(|large| bytes.len() <= large.missing);
        let large = large.ok_or_else(|| Error::protocol("a value has no key"))?;
        large.missing -= bytes.len();
        match &mut large.value {
            Value::Buffer(buffer) => buffer.extend_from_slice(bytes),
            Value::Extent(extent) => extent.fill(bytes)?,
        }
        if let Some(Large { key, meta, value, .. }) = self.large.take_if(|large| large.missing == 0)
        {
            let (bytes, extent) = match &value {
                Value::Buffer(bytes) => (&bytes[..], None),
                Value::Extent(extent) => (extent.bytes(), Some(extent)),
            };
            self.writer.write_large(Entry::new(&key, bytes, meta), extent)?;
            self.writer.set_held(0);
        }
        Ok(())
    }

    /// Ends the commit that has begun.
    pub fn end(&mut self) {
        self.skips = false;
        if let Some(label) = self.label.take().filter(|label| label.is_last) {
            self.store.commits().lock_shard().seal(
                &*self.store.keyspace,
                label.number + 1,
                Ending::Always,
            );
            self.complete_copy();
        }
    }

    /// Takes a recovery point that the primary has sent between two commits.
    pub fn raise_recovery_point(&mut self, number: u64) {
        if !self.is_in_snapshot {
            self.store.raise_recovery_point_if(number, |_| true);
            self.complete_copy();
        }
    }

    /// Records that a copy is complete, once no rollback can reach into its pages.
    fn complete_copy(&mut self) {
        let Some(newest) = self.copied_up_to else { return };
        let mut shard = self.store.commits().lock_shard();
        let (has_part, open) = (shard.newest(), shard.log().open);
        if open.recovery_point.min(open.previous) >= newest && has_part <= open.previous {
            // The label of an empty commit stores this. It repeats the last number.
            shard.seal(&*self.store.keyspace, open.previous, Ending::Nothing);
            shard.log().open.is_partial = false;
            shard.seal(&*self.store.keyspace, open.previous + 1, Ending::Always);
            self.copied_up_to = None;
        }
    }
}
