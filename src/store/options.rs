//! The settings of a store.

use crate::disk::Folder;
use crate::meter::{Meter, Watcher};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::hash::HashKind;
use nibble_numa::{Topology, host};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// How to open a [`Store`](super::Store). Each setting is also a flag of `nibble serve`, and errors
/// name it so: `--data-dir` for `data_dir`.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub(crate) memory: Option<u64>,
    pub(crate) hash: HashKind,
    /// Whether a data directory must have that hash. Otherwise it keeps its own.
    pub(crate) is_hash_given: bool,
    pub(crate) evict: bool,
    pub(crate) view_limit: Option<u64>,
    pub(crate) pools: Vec<PathBuf>,
    pub(crate) pool_size: Option<u64>,
    pub(crate) data_dir: Option<PathBuf>,
    /// What stands in for that in tests.
    pub(crate) folder: Option<Arc<dyn Folder>>,
    pub(crate) disk: Option<u64>,
    pub(crate) durability: Durability,
    pub(crate) commit_interval: Option<Duration>,
    pub(crate) keep_commits: Duration,
    pub(crate) watcher: Watch,
    /// The part of the budget that the process around the store takes.
    pub(crate) process_bytes: u64,
    /// The part that data leaves to connections, so that a full store can still be reached.
    pub(crate) headroom: u64,
    pub(crate) tuning: Tuning,
}

/// When a write to a store with a data directory returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// At once. It is committed in the background.
    #[default]
    Async,
    /// Once its commit is durable. Writes that come together share one.
    Sync,
}

/// Who is told how recovery is getting on.
#[derive(Clone, Default)]
pub(crate) struct Watch(pub Option<Arc<Watcher>>);

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Watch").finish_non_exhaustive()
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most memory that the store may hold, in bytes: 16 MiB to 64 TiB. It is taken as needed.
    /// The default is a quarter of the host's memory, or half the control group's limit if less.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.memory = Some(bytes);
        self
    }

    /// The hash function. A data directory keeps the one that it was made with, and refuses another.
    pub fn hash(mut self, kind: HashKind) -> Self {
        (self.hash, self.is_hash_given) = (kind, true);
        self
    }

    /// Whether to make room by evicting keys that were not read lately, as a cache does.
    pub fn evict(mut self, evict: bool) -> Self {
        self.evict = evict;
        self
    }

    /// Keeps the data in a pool in `folder`, which is made if it is missing. Every write is then
    /// durable before it returns or is seen, and `memory` bounds the index alone. Call it once for
    /// each pool, up to 64 times. If a write cannot be made durable, the process is aborted.
    pub fn pmem(mut self, folder: impl Into<PathBuf>) -> Self {
        self.pools.push(folder.into());
        self
    }

    /// The size of each pool, in bytes, all of which is set aside at once. The default is `memory`.
    /// A pool that has another size is resized, if its data fits.
    pub fn pmem_size(mut self, bytes: u64) -> Self {
        self.pool_size = Some(bytes);
        self
    }

    /// Commits the data to `folder`, which is made if it is missing. It may then outgrow `memory`,
    /// unless the store evicts. Dropping the store commits what is left.
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(folder.into());
        self
    }

    /// The most that the data directory may hold, in bytes, with the room for merging: 16 MiB or
    /// more. The default is what its file system has.
    pub fn disk(mut self, bytes: u64) -> Self {
        self.disk = Some(bytes);
        self
    }

    /// When a write returns.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// How long a write waits for its commit to begin, at most: 1 ms to an hour. The default is 100 ms.
    pub fn commit_interval(mut self, interval: Duration) -> Self {
        self.commit_interval = Some(interval);
        self
    }

    /// Keeps each commit for this long at least, so that `nibble restore` can go back to it.
    pub fn keep_commits(mut self, time: Duration) -> Self {
        self.keep_commits = time;
        self
    }

    /// Whether the data lies in files.
    pub(crate) fn is_stored(&self) -> bool {
        self.has_data_dir() || !self.pools.is_empty()
    }

    pub(crate) fn has_data_dir(&self) -> bool {
        self.data_dir.is_some() || self.folder.is_some()
    }

    #[doc(hidden)]
    pub fn tuning(mut self, tuning: Tuning) -> Self {
        self.tuning = tuning;
        self
    }

    pub(crate) fn topology(&self) -> nibble_layout::error::Result<Topology> {
        let made_up = self.tuning.topology.as_deref().map(Topology::synthetic).transpose();
        Ok(made_up
            .map_err(|why| Error::new(ErrorKind::InvalidInput, why))?
            .unwrap_or_else(Topology::detect))
    }

    pub(crate) fn pool_bytes(&self) -> u64 {
        self.pool_size.unwrap_or_else(|| self.budget())
    }

    pub(crate) fn meter(&self) -> Meter<'_> {
        Meter { watcher: self.watcher.0.as_deref() }
    }

    pub(crate) fn budget(&self) -> u64 {
        let default =
            || (host::total_memory() / 4).min(host::cgroup_limit().unwrap_or(u64::MAX) / 2);
        self.memory.unwrap_or_else(|| default() >> 20 << 20)
    }
}

/// Overrides for what a store derives, with which tests force rare events. Not a stable interface.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Tuning {
    pub segment: Option<usize>,
    pub columns: Option<usize>,
    pub shift: Option<u32>,
    /// The part of the budget that one socket holds before it spills.
    pub socket_bytes: Option<u64>,
    /// The address space for one socket's extents.
    pub extent_space: Option<usize>,
    /// A synthetic topology, in hwloc's notation, or an XML file of hwloc's.
    pub topology: Option<String>,
    /// The layout version that the daemon announces.
    pub layout: Option<u32>,
    /// After how many milliseconds the daemon drops a stalled transfer.
    pub stall_millis: Option<u64>,
    /// Whether pools use flush instructions even without DAX, where that makes nothing durable.
    pub flush: bool,
    /// For how many milliseconds each report of the daemon's recovery is held up.
    pub recovery_millis: u64,
    /// The least slice of a data directory. Other sizes there follow from it.
    pub disk_unit: Option<u64>,
    /// The memory that is left to a store with a data directory, whatever its process takes.
    pub data_bytes: Option<u64>,
    /// Whether cold keys are read as if io_uring were forbidden.
    pub no_uring: bool,
}

impl std::str::FromStr for Tuning {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut tuning = Self::default();
        for setting in text.split(',') {
            let (name, value) = setting.split_once('=').ok_or("expected name=value")?;
            let number = || value.parse::<u64>().map_err(|error| format!("{name}: {error}"));
            match name {
                "segment" => tuning.segment = Some(number()? as usize),
                "columns" => tuning.columns = Some(number()? as usize),
                "shift" => tuning.shift = Some(number()? as u32),
                "socket_bytes" => tuning.socket_bytes = Some(number()?),
                "extent_space" => tuning.extent_space = Some(number()? as usize),
                "topology" => tuning.topology = Some(value.into()),
                "layout" => tuning.layout = Some(number()? as u32),
                "stall_millis" => tuning.stall_millis = Some(number()?),
                "recovery_millis" => tuning.recovery_millis = number()?,
                "disk_unit" => tuning.disk_unit = Some(number()?),
                "data_bytes" => tuning.data_bytes = Some(number()?),
                "no_uring" => tuning.no_uring = number()? != 0,
                "flush" => tuning.flush = number()? != 0,
                _ => return Err(format!("unknown setting {name:?}")),
            }
        }
        Ok(tuning)
    }
}
