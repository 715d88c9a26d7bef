//! In a shard, saves the state of a key before it is changed, so that its commit can be rolled back.
//!
//! The image waits in the thread until the change is published, because only then is its commit known.

use super::keyspace::Keyspace;
use super::locked::LockedKey;
use super::record::LiveRecord;
use crate::store::commit::{BeforeImage, IN_RUNS, with_before_image};
use crate::store::op::Retry;
use nibble_layout::entry::Entry;
use nibble_layout::error::{Error, ErrorKind};

use std::sync::atomic::Ordering::Relaxed;

/// Undo records may take one part in this many of the memory, and so may one value.
const UNDO_SHARE: u64 = 8;

impl Keyspace {
    /// Whether each change needs an undo record.
    #[inline(always)]
    pub fn keeps_undo(&self) -> bool {
        self.keeps_undo.load(Relaxed)
    }

    /// Writes wait while undo records take more memory than this. A rollback then has room for all that it
    /// restores.
    pub fn undo_limit(&self) -> u64 {
        self.logs.geometry.budget / UNDO_SHARE
    }

    /// Fails if one step would store or replace more `bytes` than a rollback could take back.
    pub fn check_undoable(&self, bytes: u64) -> Result<(), Retry> {
        let limit = self.undo_limit();
        if bytes <= limit {
            return Ok(());
        }
        let message = format!(
            "in a cluster, a value or a transaction may have {limit} bytes, an eighth of the node's memory, and this has {bytes}; split it, or raise --memory"
        );
        Err(Error::new(ErrorKind::TooLarge, message).into())
    }

    /// Comes before a change by a primary. The old values that only the runs have take `cold_bytes`, and
    /// count as undo records, since a rollback loads them.
    pub fn admit_undo(&self, cold_bytes: u64) -> Result<(), Retry> {
        if self.is_undo_full() {
            return Err(Retry::Later);
        }
        with_before_image(|image| image.cold_bytes = cold_bytes);
        Ok(())
    }

    /// Saves the state of a locked key with a short record or none, in this thread's image. Returns false if
    /// the change needs a lookup, or must wait.
    #[inline(always)]
    pub(super) fn try_save_image(&self, key: &[u8], live: Option<LiveRecord<'_>>) -> bool {
        let is_unknown = live.is_none()
            && self.tier.as_ref().is_some_and(|tier| tier.dirty.has_cold(self.logs.mapped()));
        if is_unknown || self.is_undo_full() {
            return false;
        }
        with_before_image(|image| {
            image.clear();
            image.cold_bytes = 0;
            live.map_or(Entry::gone(key), |live| Entry::new(key, live.value(), live.meta()))
                .encode(&mut image.entry);
        });
        true
    }

    #[inline(always)]
    fn is_undo_full(&self) -> bool {
        self.commits.sequencer.undo_bytes.load(Relaxed) > self.undo_limit()
    }

    /// Starts or stops the undo records of a shard. No other thread may be changing a key.
    pub fn set_keeps_undo(&self, keeps_undo: bool) {
        self.keeps_undo.store(keeps_undo, Relaxed);
    }
}

impl LockedKey<'_, '_> {
    /// Saves the key's state in this thread's image, if the store keeps undo records.
    #[inline(always)]
    pub fn prepare_change(&self) {
        if self.keyspace.keeps_undo() {
            self.save_image();
        }
    }

    /// Releases the image of a change that was not made, which may pin a value.
    #[inline(always)]
    pub fn end_change(&self) {
        if self.keyspace.keeps_undo() {
            with_before_image(BeforeImage::clear);
        }
    }

    #[inline(never)]
    fn save_image(&self) {
        with_before_image(|image| {
            image.clear();
            let entry = match self.live() {
                Some(live) => {
                    image.pin = live.pin_extent();
                    let value = if image.pin.is_some() { &[] } else { live.value() };
                    Entry::new(self.key, value, live.meta())
                }
                None if self.is_unknown() => Entry::new(self.key, &[], IN_RUNS),
                None => Entry::gone(self.key),
            };
            entry.encode(&mut image.entry);
        });
    }
}
