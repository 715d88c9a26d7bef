//! Tokens that tell whether a key was written: for memcached's CAS, and for Redis's WATCH.
//!
//! A token is made when it is first asked for, and any write ends it, both under the key's lock.
//! Tokens go by the key's hash and not by its record, so compaction cannot change one, an absent
//! key can have one, and a store in which no one asks pays nothing. Two keys with the same 64-bit
//! hash end each other's tokens, which is safe.

use super::log::{Logs, Share};
use super::random;
use super::space::Budget;
use crossbeam_utils::CachePadded;
use nibble_layout::hash::Hash;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

/// CAS tokens may take one part in this many of the memory.
const SHARE: u64 = 32;
/// What one takes, with its share of a half-empty node.
const TOKEN_BYTES: u64 = 48;
/// A shard pays for this many at a time. The first lot is its own.
const LOT: usize = 32;

#[derive(Default)]
struct Table {
    /// The last token. It starts at random, so that none is valid after a restart.
    last: u64,
    cas: BTreeMap<Hash, u64>,
    /// The lots that the budget was charged for.
    lots: usize,
    /// With the number of watchers, who pay for the memory.
    watches: BTreeMap<Hash, (u64, usize)>,
}

struct Shard {
    /// Whether the table has any token. A writer that needs to know holds that token's key lock.
    is_used: AtomicBool,
    table: Mutex<Table>,
}

/// The tokens of a store.
pub(crate) struct Tokens {
    shards: OnceLock<Box<[CachePadded<Shard>]>>,
    memory: u64,
}

/// A key that someone watches.
pub(crate) struct Watched {
    logs: Share,
    hash: Hash,
    token: u64,
    was_present: bool,
}

impl Shard {
    fn new() -> CachePadded<Self> {
        // Some clients keep a token in a signed integer.
        let table = Mutex::new(Table { last: random() >> 2, ..Table::default() });
        CachePadded::new(Self { is_used: AtomicBool::new(false), table })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().expect("no holder panics")
    }

    fn change<T>(&self, budget: &Budget, change: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.table();
        let (result, needed) = (change(&mut table), table.cas.len() / LOT);
        // One lot more stays while any is needed, so that the edge is not crossed back and forth.
        let surplus = table.lots.saturating_sub(needed + usize::from(needed > 0));
        if surplus > 0 {
            table.lots -= surplus;
            budget.release((surplus * LOT) as u64 * TOKEN_BYTES);
        }
        self.is_used.store(!(table.cas.is_empty() && table.watches.is_empty()), Relaxed);
        result
    }
}

impl Tokens {
    /// For a store with `memory` bytes.
    pub fn new(memory: u64) -> Self {
        Self { shards: OnceLock::new(), memory }
    }

    fn shard_count(&self) -> usize {
        (self.memory >> 22).clamp(8, 16384) as usize
    }

    fn shard(&self, hash: Hash) -> &Shard {
        let shards =
            self.shards.get_or_init(|| (0..self.shard_count()).map(|_| Shard::new()).collect());
        &shards[(hash.0 >> 16) as u32 as usize % shards.len()]
    }

    /// Ends the tokens of a key that is written. The caller holds its lock.
    #[inline(always)]
    pub fn revoke(&self, hash: Hash, budget: &Budget) {
        if self.shards.get().is_some() {
            self.revoke_some(hash, true, budget);
        }
    }

    /// The same, but the CAS token stays unless `cas_too`.
    #[inline(never)]
    pub fn revoke_some(&self, hash: Hash, cas_too: bool, budget: &Budget) {
        let shard = self.shard(hash);
        if shard.is_used.load(Relaxed) {
            shard.change(budget, |table| {
                (table.watches.remove(&hash), cas_too.then(|| table.cas.remove(&hash)))
            });
        }
    }

    /// The CAS token of a key that is present and locked. At the limit, the older half of a shard's
    /// tokens end to make room for it.
    pub fn cas(&self, hash: Hash, logs: &Logs) -> u64 {
        let (budget, lot_bytes) = (&*logs.dram, LOT as u64 * TOKEN_BYTES);
        let most = (self.memory / SHARE / lot_bytes) as usize / self.shard_count();
        self.shard(hash).change(budget, |table| {
            if let Some(&token) = table.cas.get(&hash) {
                return token;
            }
            if table.cas.len() >= (table.lots + 1) * LOT {
                if table.lots < most && budget.charge(lot_bytes, None) {
                    table.lots += 1;
                    logs.make_resident_fit();
                } else {
                    let mut ages: Vec<_> = table.cas.values().copied().collect();
                    let median = *ages.select_nth_unstable(table.cas.len() / 2).1;
                    table.cas.retain(|_, token| *token >= median);
                }
            }
            table.last += 1;
            table.cas.insert(hash, table.last);
            table.last
        })
    }

    /// Whether `token` is the CAS token of a key that is present and locked.
    pub fn is_cas(&self, hash: Hash, token: u64) -> bool {
        self.shard(hash).table().cas.get(&hash) == Some(&token)
    }

    /// Frees the CAS tokens of a store that has no keys.
    pub fn forget_cas(&self, budget: &Budget) {
        for shard in self.shards.get().into_iter().flatten() {
            shard.change(budget, |table| table.cas.clear());
        }
    }
}

impl Watched {
    /// What a watch takes in its table.
    pub const BYTES: usize = 80;

    /// The caller holds the key's lock.
    pub(super) fn new(logs: &Arc<Logs>, hash: Hash, was_present: bool) -> Self {
        let token = logs.tokens.shard(hash).change(&logs.dram, |table| {
            table.last += 1;
            let (token, watchers) = table.watches.entry(hash).or_insert((table.last, 0));
            *watchers += 1;
            *token
        });
        Self { logs: logs.share(), hash, token, was_present }
    }

    /// Whether nothing has happened to the key, whose lock the caller holds. A clear ends no token,
    /// but leaves the key absent until a write does.
    pub fn holds(&self, is_present: bool) -> bool {
        let table = self.logs.tokens.shard(self.hash).table();
        is_present == self.was_present
            && table.watches.get(&self.hash).is_some_and(|&(token, _)| token == self.token)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.logs.tokens.shard(self.hash).change(&self.logs.dram, |table| {
            if let Some((_, watchers)) =
                table.watches.get_mut(&self.hash).filter(|(token, _)| *token == self.token)
            {
                *watchers -= 1;
                if *watchers == 0 {
                    table.watches.remove(&self.hash);
                }
            }
        });
    }
}
