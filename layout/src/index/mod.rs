//! The hash index: partitions of versioned buckets, with partial-key cuckoo displacement.
//!
//! A key's hash names one bucket, its *home*. The key's entry lies there or, marked as *away*, in
//! one other bucket. Wherever it lies, the entry and the record it points to change only under the
//! lock of the home. So a writer takes one lock, and a reader validates one bucket version.
//!
//! Each socket holds a table in which a partition is a column. Partitions grow by themselves, but
//! fill evenly, so the rows in use are one dense range that huge pages can back.

mod bucket;
mod column;
mod home;
mod lock_set;
mod partition;
mod probe;
mod rebuild;
mod tags;

pub use bucket::{Bucket, SLOTS};
pub use column::Column;
pub use home::{Home, Locked, Slot};
pub use lock_set::{LockId, LockSet, NoSlot};
pub use partition::{MAX_ROWS, Order, Partition};
pub use probe::{Probe, Search, Sighting};
pub use rebuild::Frozen;

use crate::hash::Hash;
use partition::State;
use tags::Tag;

/// How an index is laid out. It never changes while a store is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// The number of tables, one for each socket.
    pub tables: usize,
    /// The number of partitions in each table.
    pub columns: usize,
    /// The number of buckets from the start of one table to the next.
    pub table_buckets: usize,
    /// Records start at multiples of `1 << shift`, so that 40 bits can address them all.
    pub shift: u32,
}

/// The position of a partition in the directory. Partitions are in the order of their hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionId(pub usize);

/// A view of the index.
#[derive(Clone, Copy)]
pub struct Index<'a> {
    grid: Grid,
    directory: &'a [Partition],
    buckets: &'a [Bucket],
    /// What each table adds to a partition's number to give its first bucket.
    table_skip: usize,
}

/// Scales `fraction / 2^64` to `0..range`, and returns what is left of the fraction too.
#[inline(always)]
fn scale(fraction: u64, range: usize) -> (usize, u64) {
    let product = u128::from(fraction) * range as u128;
    ((product >> 64) as usize, product as u64)
}

impl<'a> Index<'a> {
    /// Lays an index over its directory and tables.
    ///
    /// # Safety
    /// No partition may ever be given more rows than a table has room for.
    pub unsafe fn new(grid: Grid, directory: &'a [Partition], buckets: &'a [Bucket]) -> Self {
        assert!(!directory.is_empty() && directory.len() == grid.tables * grid.columns);
        assert!(
            grid.columns <= grid.table_buckets && buckets.len() == grid.tables * grid.table_buckets
        );
        Self { grid, directory, buckets, table_skip: grid.table_buckets - grid.columns }
    }

    /// The state of each partition.
    pub fn directory(&self) -> &'a [Partition] {
        self.directory
    }

    /// The partition that holds `hash`.
    #[inline(always)]
    pub fn partition_of(&self, hash: Hash) -> PartitionId {
        PartitionId(scale(hash.0, self.directory.len()).0)
    }

    #[inline(always)]
    fn column(&self, table: usize, id: PartitionId, rows: usize) -> Column<'a> {
        let Grid { columns, shift, .. } = self.grid;
        let first = table * self.table_skip + id.0;
        Column { buckets: self.buckets, first, stride: columns, rows, shift }
    }

    #[inline(always)]
    fn locate(&self, hash: Hash) -> (&'a Partition, State, Home<'a>) {
        let (id, rest) = scale(hash.0, self.directory.len());
        let partition = &self.directory[id];
        let state = partition.state();
        let column = self.column(scale(hash.0, self.grid.tables).0, PartitionId(id), state.rows());
        (partition, state, column.home(scale(rest, state.rows()).0, Tag::of(hash)))
    }

    /// The home of `hash` at this moment. What it finds is not validated.
    #[inline(always)]
    pub fn peek(&self, hash: Hash) -> Home<'a> {
        self.locate(hash).2
    }

    /// Starts an optimistic read, and touches no bucket yet.
    #[inline(always)]
    pub fn sight(&self, hash: Hash) -> Sighting<'a> {
        let (id, rest) = scale(hash.0, self.directory.len());
        // SAFETY: `scale` stays below its range, or gives 0. So this is a partition, and a row of it
        // or its first, all of which `new` has vouched for. Each check would slow every read.
        unsafe {
            let partition = self.directory.get_unchecked(id);
            let state = partition.state();
            let first = scale(hash.0, self.grid.tables).0 * self.table_skip + id;
            let bucket =
                self.buckets.get_unchecked(first + scale(rest, state.rows()).0 * self.grid.columns);
            Sighting::new(partition, state, bucket, hash)
        }
    }

    /// Starts an optimistic read that can follow entries away from home. Returns `None` while a
    /// writer is at work there.
    #[inline(always)]
    pub fn search(&self, hash: Hash) -> Option<Search<'a>> {
        let (partition, state, home) = self.locate(hash);
        let probe = Sighting::new(partition, state, home.bucket(), hash).probe();
        probe.holds().then_some(Search { probe, home })
    }

    /// Takes the lock of the key with this hash. Returns `None` while its partition is frozen.
    #[inline(always)]
    pub fn lock(&self, hash: Hash) -> Option<Locked<'a>> {
        loop {
            let (partition, state, home) = self.locate(hash);
            if state.is_frozen() {
                return None;
            }
            let locked = home.lock();
            // A freeze passes through every lock. Either it waits for this one, or it shows here.
            if partition.state() == state {
                return Some(locked);
            }
        }
    }

    /// The same without waiting: it returns `None` too if any thread has the lock, this one included.
    #[inline(always)]
    pub fn try_lock(&self, hash: Hash) -> Option<Locked<'a>> {
        let (partition, state, home) = self.locate(hash);
        (!state.is_frozen()).then(|| home.try_lock())?.filter(|_| partition.state() == state)
    }

    /// The position in `locks` of the lock of the key with this hash. That cannot be out of date,
    /// since a partition keeps its size until a freeze has passed through each of its locks.
    #[inline]
    pub fn own_lock(&self, locks: &[Locked<'_>], hash: Hash) -> Option<usize> {
        let home = self.sight(hash).bucket();
        locks.iter().rposition(|lock| std::ptr::eq(lock.bucket(), home))
    }

    /// The position of the last change of the key with this hash, whose lock is `locked`.
    #[inline(always)]
    pub fn order(&self, hash: Hash, locked: &Locked<'_>) -> Order {
        self.directory[self.partition_of(hash).0].state().order(locked.version())
    }

    /// The lowest hash of the home after that of `hash`, at this moment.
    pub fn peek_next(&self, hash: Hash) -> Option<Hash> {
        self.after(hash, self.directory[self.partition_of(hash).0].rows())
    }

    /// Tries to free a slot for `hash` by moving other entries, looking at up to `effort` buckets.
    /// Returns whether another try at inserting is worth it. The caller must hold no lock.
    pub fn make_room(&self, hash: Hash, effort: usize) -> bool {
        let (partition, state, home) = self.locate(hash);
        state.is_frozen() || home.make_room(effort, || partition.state() == state)
    }

    /// The lowest hash above those that share `locked`, the home of `hash`.
    pub fn next_home(&self, hash: Hash, locked: &Locked<'_>) -> Option<Hash> {
        self.after(hash, locked.rows())
    }

    fn after(&self, hash: Hash, rows: usize) -> Option<Hash> {
        let homes = (self.directory.len() * rows) as u128;
        let next = ((u128::from(hash.0) * homes) >> 64) + 1;
        u64::try_from((next << 64).div_ceil(homes)).ok().map(Hash)
    }
}
