//! Lists keys when some are on the disk alone. It brings none into memory.
//!
//! Memory comes first, and then the runs as they are afterwards. A key that the walk through memory
//! has missed was clean when it left, so those runs have it. One that the walk has found, as a
//! tombstone too, hides what the runs say.

use super::errand::{Errand, Wait};
use crate::disk::Rank;
use crate::store::Engine;
use crate::store::space::{Charge, Halt, Progress, Term};
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use nibble_layout::record::Expiry;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// How many buckets of each lane go with one pass over the runs, at most.
const HOMES: usize = 4;
/// The budget is asked for this much at a time, beyond the first.
const STEP: usize = 64 << 10;

type Test = dyn Fn(&[u8]) -> bool + Send;

/// Which keys to list, and when to stop.
pub(crate) struct Filter {
    pub from: u64,
    /// It stops once it has looked at this many keys, or listed about this many bytes.
    pub keys: usize,
    pub bytes: usize,
    /// Whether it goes on from the start, if it has found nothing up to the end.
    pub wraps: bool,
    pub is_wanted: Box<Test>,
}

#[derive(Default)]
pub(crate) struct Listing {
    /// Each key follows its length.
    bytes: Vec<u8>,
    pub count: usize,
    /// Where to go on.
    pub next: Option<u64>,
    charges: Vec<Charge>,
}

impl Listing {
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let len = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
            rest.split_off(..len as usize)
        })
    }

    fn add(&mut self, engine: &Engine, key: &[u8]) -> Result<()> {
        let needed = self.bytes.len() + 4 + key.len();
        if needed > self.bytes.capacity() && needed > STEP {
            let more = (needed / 4).max(4 + key.len()).next_multiple_of(STEP);
            // As for a client's buffers, which these keys are on their way to.
            engine.logs.budget.check_possible(4 * needed)?;
            self.charges.push(
                Progress::default().block_on(|progress| {
                    Charge::new(&engine.logs, more, Term::Request, progress)
                })?,
            );
            self.bytes.reserve_exact(more);
        }
        self.bytes.extend((key.len() as u32).to_le_bytes());
        self.bytes.extend_from_slice(key);
        self.count += 1;
        Ok(())
    }
}

pub(super) fn run(engine: &Engine) {
    while let Some(jobs) = engine.durable().listings.take(1) {
        jobs.into_iter().for_each(|job| job(engine));
    }
}

impl Engine {
    /// Lists keys in the order of their ranks. The caller is woken when that is done, and gets the
    /// same listing until its operation ends.
    pub fn list(
        &self,
        filter: impl FnOnce() -> Filter,
        progress: &mut Progress,
    ) -> Result<Arc<Listing>, Halt> {
        if progress.is_alone() {
            return Ok(self.list_now(&filter(), &|| true)?.into());
        }
        let (waker, wait) = (progress.waker(), Wait::of(progress));
        if let Some(errand) = wait.errand.as_ref().filter(|_| wait.rounds == 0) {
            errand.is_done().then_some(()).ok_or(Halt::Parked)?;
            return errand
                .listing
                .get()
                .cloned()
                .ok_or_else(|| errand.failure.get().cloned().expect("it has failed").into());
        }
        wait.rounds = 0;
        let (part, filter) = (wait.errand.insert(Errand::new(waker)).part(), filter());
        self.durable().listings.add([Box::new(move |engine: &Engine| {
            let listed = engine.list_now(&filter, &|| part.strong_count() > 0);
            part.upgrade().inspect(|errand| {
                errand.end_part(listed.map(|listing| _ = errand.listing.set(listing.into())))
            });
        }) as _]);
        Err(Halt::Parked)
    }

    fn list_now(&self, filter: &Filter, is_awaited: &dyn Fn() -> bool) -> Result<Listing> {
        let (mut listing, mut seen) =
            (Listing { next: Some(filter.from), ..Listing::default() }, 0);
        let mut may_wrap = filter.wraps;
        let is_enough =
            |listing: &Listing, seen| seen >= filter.keys || listing.bytes.len() >= filter.bytes;
        while let Some(from) = listing.next
            && !is_enough(&listing, seen)
            && is_awaited()
        {
            self.check_open()?;
            let (homes, mut last) = (((filter.keys - seen) / 2048 + 1).min(HOMES) as u64, None);
            let next = self.walk_both(Rank(from), homes, |rank, key| {
                if is_enough(&listing, seen) && last != Some(rank) {
                    return Ok(false);
                }
                (seen, last) = (seen + 1, Some(rank));
                if (filter.is_wanted)(key) {
                    listing.add(self, key).map(|()| true)
                } else {
                    Ok(true)
                }
            })?;
            listing.next = next
                .map(|next| next.0)
                .or_else(|| (seen == 0 && std::mem::take(&mut may_wrap)).then_some(0));
        }
        Ok(listing)
    }

    /// Offers `visit` the keys in the range of some buckets, until it declines one. Returns the rank
    /// of that, or else the end of the range.
    fn walk_both(
        &self,
        from: Rank,
        homes: u64,
        mut visit: impl FnMut(Rank, &[u8]) -> Result<bool>,
    ) -> Result<Option<Rank>> {
        let (durable, mut resident, mut bytes) = (self.durable(), Vec::new(), 0);
        let cold = || self.image().cold().load(SeqCst);
        let before = cold();
        let until = self.with_stretch(from, homes, |keys, until| {
            for same in keys.chunk_by(|a, b| a.0 == b.0) {
                if bytes >= STEP {
                    return Some(same[0].0);
                }
                resident.extend(
                    same.iter()
                        .map(|&(rank, key, is_live)| (rank, Box::<[u8]>::from(key), is_live)),
                );
                bytes += same.iter().map(|(_, key, _)| key.len()).sum::<usize>();
            }
            until
        });
        let (directory, edition, now) =
            (&durable.directory, durable.directory.edition(), Expiry::now());
        // With all keys in memory, deletes leave no tombstones, and the runs must not be asked.
        if cold() != before {
            return Ok(Some(from));
        }
        let runs =
            if before % 2 == 0 || durable.tier.voids(edition.generation) { 0 } else { usize::MAX };
        let mut merged = edition.merged(
            runs,
            from,
            &directory.hasher,
            directory.sizes.write_step.min(256 << 10),
        )?;
        let mut resident = resident.iter().peekable();
        loop {
            let cold =
                merged.advance()?.filter(|(rank, _)| until.is_none_or(|until| *rank < until));
            let cold = cold.map(|(rank, entries)| (rank, entries.entry()));
            let mut is_hidden = false;
            while let Some((rank, key, is_live)) = resident.next_if(|(rank, key, _)| {
                cold.is_none_or(|cold| (*rank, &**key) <= (cold.0, cold.1.key))
            }) {
                is_hidden = cold.is_some_and(|cold| cold.1.key == &**key);
                if *is_live && !visit(*rank, key)? {
                    return Ok(Some(*rank));
                }
            }
            match cold {
                Some((rank, entry))
                    if !is_hidden && entry.is_live(now) && !visit(rank, entry.key)? =>
                {
                    return Ok(Some(rank));
                }
                Some(_) => {}
                None => return Ok(until),
            }
        }
    }

    /// Visits the live keys that are on the disk alone, in an index that is frozen.
    pub(in crate::store) fn for_each_cold(&self, mut visit: impl FnMut(Hash, &[u8])) -> Result<()> {
        let Some(durable) =
            self.logs.durable.as_ref().filter(|durable| durable.tier.has_cold(self.image()))
        else {
            return Ok(());
        };
        let (directory, edition, now) =
            (&durable.directory, durable.directory.edition(), Expiry::now());
        let mut merged =
            edition.merged(usize::MAX, Rank(0), &directory.hasher, directory.sizes.write_step)?;
        while let Some((rank, entries)) = merged.advance()? {
            let (hash, entry, mut is_resident) = (rank.hash(), entries.entry(), false);
            let has_key = |at| {
                nibble_layout::record::Record::with_key(self.image().log(), at, entry.key).is_some()
            };
            self.image().index().peek(hash).glance(|at| is_resident |= has_key(at));
            if entry.is_live(now) && !is_resident {
                visit(hash, entry.key);
            }
        }
        Ok(())
    }
}
