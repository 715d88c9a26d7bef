//! Opens a store's pools: rebuilds the index from them, and gives them the size that was asked for.

use super::log::Shrink;
use super::plan::Plan;
use super::space::{Halt, Need, Progress};
use super::{Engine, Options, random};
use crate::meter::Meter;
use crate::pool::{Pools, Request, Segment, Survey};
use nibble_layout::Offset;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::Hash;
use nibble_layout::record::Record;
use nibble_layout::stages::GROUP;
use nibble_numa::{SocketId, loan};
use std::time::Duration;

/// Opens and verifies the pools, if the store is to have any.
pub(super) fn open_pools(options: &Options) -> Result<Option<(Pools, Survey)>> {
    if options.pools.is_empty() {
        return Ok(None);
    }
    let pools = Pools::open(&Request {
        folders: &options.pools,
        size: options.pool_bytes(),
        set: random(),
        geometry: Plan::geometry(options),
        always_flush: options.tuning.flush,
    })?;
    let survey = pools.recover(&options.meter());
    if let Some(damage) = survey.damage.first() {
        return Err(damage.refusal());
    }
    pools.begin_run();
    Ok(Some((pools, survey)))
}

enum Inserted {
    Yes,
    Crowded,
    Twice,
}

impl Engine {
    /// Fills a new engine from its pools.
    pub(super) fn restore(&self, survey: &Survey, meter: &Meter<'_>) -> Result<()> {
        let (logs, pools) = (&self.logs, self.logs.pool(SocketId(0)).0);
        logs.restore(survey);
        for pool in &pools.members {
            let views = loan::all(&pool.file, pools.geometry.first_extent()..pool.range.len());
            let views = views.map_err(|cause| Error::os("look for views", cause))?.into_iter();
            self.leases.restore(
                logs,
                views.map(|view| pool.range.start + view.start..pool.range.start + view.end),
            );
        }
        let guard = logs.epochs.pin();
        for segment in &survey.segments {
            guard.local().add_keys(segment.keys as i64, segment.payload as i64);
        }
        drop(guard);
        self.open_index()?;

        let used: Vec<_> = survey.segments.iter().filter(|segment| segment.keys > 0).collect();
        let bytes = |segment: &&Segment| segment.fill.len() as u64;
        for (hash, record) in
            meter.map("indexing", &used, bytes, |segment| self.index(pools, segment)).concat()
        {
            loop {
                match self.insert(hash, record) {
                    Inserted::Yes => break,
                    Inserted::Crowded => self.force_slot(hash)?,
                    Inserted::Twice => return Err(pools.duplicate(record).refusal()),
                }
            }
        }
        Ok(())
    }

    /// Enters the live records of a segment. Returns those that need more than a few moves.
    fn index(&self, pools: &Pools, segment: &Segment) -> Vec<(Hash, Record)> {
        let (image, log, index) = (self.image(), self.image().log(), self.image().index());
        let (mut at, end) = (segment.at + segment.fill.start, segment.at + segment.fill.end);
        let (mut group, mut buckets, mut left) =
            (Vec::with_capacity(GROUP), Vec::with_capacity(GROUP), Vec::new());
        while at < end {
            while at < end && group.len() < GROUP {
                let record = Record::read(log, at).expect("the record was verified");
                log.prefetch(at + 1024);
                if pools.is_live(at) {
                    group.push((image.hash(self.key_of(record)), record));
                }
                at = at + self.logs.plan.span(record.header.size());
            }
            buckets.extend(group.iter().map(|&(hash, _)| index.sight(hash).bucket()));
            buckets.drain(..).for_each(|bucket| bucket.touch());
            buckets.extend(group.iter().map(|&(hash, _)| index.peek(hash).next_bucket()));
            buckets.drain(..).for_each(|bucket| bucket.touch());
            for (hash, record) in group.drain(..) {
                let inserted = match self.insert(hash, record) {
                    Inserted::Crowded if index.make_room(hash, 256) => self.insert(hash, record),
                    other => other,
                };
                if !matches!(inserted, Inserted::Yes) {
                    left.push((hash, record));
                }
            }
        }
        left
    }

    #[inline(always)]
    fn key_of(&self, record: Record) -> &[u8] {
        // SAFETY: nothing writes the pools until the index is complete.
        unsafe { record.key_bytes(self.image().log()) }
    }

    #[inline(always)]
    fn insert(&self, hash: Hash, record: Record) -> Inserted {
        let mut lock = self.image().index().lock(hash).expect("nothing is frozen yet");
        let has_key = |at: Offset| Record::with_key(self.image().log(), at, self.key_of(record));
        if lock.find(has_key).is_some() {
            return Inserted::Twice;
        }
        let Some(slot) = lock.claim() else { return Inserted::Crowded };
        lock.set(slot, record.at);
        Inserted::Yes
    }

    /// Moves all data out of the end of each pool that is larger than `size`, and gives that end up.
    /// Returns whether there was one. The engine must then be opened anew.
    pub(super) fn shrink_pools(&self, size: u64) -> Result<bool> {
        let (logs, segment) = (&self.logs, self.logs.plan.segment);
        let excess = |socket| {
            logs.pool(socket).1.range.len().saturating_sub(size as usize / segment * segment)
        };
        let refuse = |socket, why: &str| {
            let (pool, size) = (logs.pool(socket).1, size >> 20);
            let (path, present) = (&pool.path, pool.range.len() >> 20);
            let message = format!(
                "cannot shrink {path:?} from {present} MiB to {size} MiB: {why}; raise --pmem-size"
            );
            Error::new(ErrorKind::Full, message)
        };
        let larger: Vec<_> = logs.plan.sockets().filter(|&socket| excess(socket) > 0).collect();
        for &socket in &larger {
            self.await_room_on(socket, excess(socket))
                .map_err(|_| refuse(socket, "its data does not fit"))?;
        }
        for &socket in &larger {
            loop {
                match logs.shrink_pool(socket, size as usize / segment) {
                    Shrink::Done => break,
                    Shrink::Wait => std::thread::sleep(Duration::from_micros(100)),
                    Shrink::Slide if self.slide_one(socket, usize::MAX) => {}
                    Shrink::Slide | Shrink::Held => {
                        return Err(refuse(socket, "views are in the way"));
                    }
                }
            }
        }
        Ok(!larger.is_empty())
    }

    /// Has the compactors work until `socket` has `bytes` of room, as they would for a writer.
    fn await_room_on(&self, socket: SocketId, bytes: usize) -> Result<()> {
        let logs = &self.logs;
        Progress::default().block_on(|progress| {
            let need = logs.need_on([socket], bytes);
            progress.obtain(&logs.budget, need.unwrap_or(Need::bytes(0)), |_| {
                match logs.need_on([socket], bytes) {
                    None => Ok(Some(())),
                    now if now == need => Ok(None),
                    _ => Err(Halt::Busy),
                }
            })
        })
    }
}
