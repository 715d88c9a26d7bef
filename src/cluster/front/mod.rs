//! The front cache: copies of other shards' hot keys, which local clients read from shared memory. The
//! idea is from Bin Fan's thesis: a small cache of the hottest keys evens out the load of many shards.
//!
//! `cache` is what the node's threads share. Under its mutex, `entries` decides when a copy is used and
//! renewed, and `eviction` which keys have one, with the help of `sketch`. `memory` holds the shared table. The node's `copies`
//! module fetches the values.

mod cache;
mod entries;
mod eviction;
mod memory;
mod settings;
mod sketch;
#[cfg(test)]
mod tests;

pub(crate) use cache::{FrontCache, Reading};
pub(crate) use entries::Lookup;
pub(super) use entries::{Fetch, Fetched, MAX_WAIT, Sent};
pub(crate) use settings::FrontSettings;
