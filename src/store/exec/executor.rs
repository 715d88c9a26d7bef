//! Defines the executor, and resolves the reasons for which operations must retry.

use super::stats::Reporter;
use crate::store::alloc::Allocator;
use crate::store::cold::ColdKeys;
use crate::store::index::IndexManager;
use crate::store::key::Keyspace;
use crate::store::log::{HeadId, Logs};
use crate::store::memory::Halt;
use crate::store::op::{OpContext, Retry};
use nibble_layout::error::Result;
use std::sync::Arc;

/// The parts of the store on which operations run.
#[derive(Clone)]
pub(crate) struct Executor {
    pub(super) logs: Arc<Logs>,
    pub(super) keyspace: Arc<Keyspace>,
    pub(super) index: Arc<IndexManager>,
    pub(super) allocator: Arc<Allocator>,
    pub(super) cold_keys: Option<Arc<ColdKeys>>,
    pub(super) reporter: Arc<Reporter>,
}

impl Executor {
    pub fn new(
        allocator: Arc<Allocator>,
        cold_keys: Option<Arc<ColdKeys>>,
        reporter: Arc<Reporter>,
    ) -> Self {
        let (logs, keyspace, index) =
            (allocator.logs.clone(), allocator.keyspace.clone(), allocator.index.clone());
        Self { logs, keyspace, index, allocator, cold_keys, reporter }
    }

    pub(super) fn cold_keys(&self) -> &ColdKeys {
        self.cold_keys.as_ref().expect("only a data directory has cold keys")
    }

    /// Removes the cause of a retry, for an operation on `key` that brings `value`. Returns `Ok` if
    /// the operation should be tried again at once. The thread must not be pinned.
    #[inline(never)]
    pub(super) fn resolve(
        &self,
        reason: Retry,
        (key, value): (&[u8], &[u8]),
        head: HeadId,
        context: &mut OpContext,
    ) -> Result<(), Halt> {
        let resolved = match reason {
            Retry::Cold => self.cold_keys().look_up(vec![key.into()], context),
            Retry::ColdKeys(keys) => self.cold_keys().look_up(keys, context),
            Retry::Load(needed) => self.cold_keys().load_values(needed, context),
            reason => self.allocator.resolve(reason, (key, value), head, context),
        };
        if matches!(resolved, Err(Halt::Busy | Halt::Parked))
            && context.awaits_room()
            && let Some(extent_writer) = &mut context.extent_writer
        {
            extent_writer.unpin(context.blocked_since.is_some());
        }
        resolved
    }

    /// If an operation has just begun to wait for its cold key, adds the `keys` of later operations
    /// to that fetch.
    pub(super) fn fetch_ahead<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]>,
        context: &mut OpContext,
    ) {
        if let Some(cold_keys) = &self.cold_keys {
            cold_keys.fetch_ahead(keys, context);
        }
    }

    /// Calls `read`, which lists or counts keys without their locks. On a replica it first waits for the
    /// commit that is being applied, and fails if reads are refused before or after the call.
    pub(super) fn with_gate<T, E: From<Halt>>(
        &self,
        read: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let (gate, refusal) = (self.logs.mapped().gate(), || self.keyspace.read_gate.refusal());
        if !gate.is_open() && !self.logs.mapped().is_shard() {
            return Err(refusal().map_or(Halt::Busy, Halt::Failed).into());
        }
        let result = read()?;
        match if gate.is_open() { None } else { refusal() } {
            Some(error) => Err(Halt::Failed(error).into()),
            None => Ok(result),
        }
    }

    /// The number of keys. If all are in memory, it includes expired keys that are not yet removed.
    pub(super) fn count(&self, context: &mut OpContext) -> Result<u64, Halt> {
        let resident = self.keyspace.if_all_in_memory(|| self.keyspace.resident_keys());
        resident.map_or_else(|| self.cold_keys().count(context), Ok)
    }
}
