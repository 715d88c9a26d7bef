//! One socket's log, as its compactor sees it.

use super::Engine;
use super::counters::Count;
use super::entry::{Entry, Stall};
use super::log::{HeadId, Logs};
use super::space::Need;
use nibble_compactor::{Demand, Log, Origin, SegmentId, State, Survey, Treatment, Usage};
use nibble_layout::hash::Hash;
use nibble_layout::record::{Expiry, Record};
use nibble_numa::{SocketId, Stamp};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The most records, and about the most bytes, that one epoch of a pass covers.
const STRETCH: usize = 256;
const STRETCH_BYTES: usize = 128 << 10;
/// A cache closes a head whose extents have the size of this many segments, so that they can age.
const HEAVY: usize = 32;

pub(super) struct Keeper {
    engine: Arc<Engine>,
    socket: SocketId,
    /// The reserve. The live records of one segment fit in one segment, and the victim replaces it,
    /// so a pass can always finish and never uses more than it frees.
    spare: Option<SegmentId>,
    /// The oldest waiter at the last survey, if its need was not met.
    starved: Option<(u64, Need)>,
    round: u64,
    /// A moving average, by bytes, of whether survivors were read again.
    reuse: Cell<f64>,
    stretch: Vec<(Record, Hash)>,
}

impl Keeper {
    pub fn new(engine: Arc<Engine>, socket: SocketId) -> Self {
        assert!(engine.logs.budget.charge(engine.logs.plan.segment as u64, None));
        let spare = Some(engine.logs.take_segment(socket).0);
        Self {
            engine,
            socket,
            spare,
            starved: None,
            round: 0,
            reuse: Cell::new(0.0),
            stretch: Vec::new(),
        }
    }

    fn logs(&self) -> &Logs {
        &self.engine.logs
    }

    fn heads(&self) -> impl Iterator<Item = HeadId> + use<> {
        self.logs().writers_of(self.socket).chain([self.logs().survivors_of(self.socket)])
    }

    /// Seals the open segments that `is_ripe` picks, given their head, usage and bytes used.
    fn close_heads(&self, short: bool, is_ripe: impl Fn(HeadId, &Usage, usize) -> bool) -> bool {
        let (logs, survivors) = (self.logs(), self.logs().survivors_of(self.socket));
        let ripe = |&head: &HeadId| {
            // With the reserve in use, a pass needs the room of the survivors to finish.
            (head != survivors || self.spare.is_some())
                && logs
                    .head(head)
                    .tip()
                    .is_some_and(|(id, used)| is_ripe(head, logs.usage(id), used))
        };
        // A cache that is short must evict its survivors. Moving them to a new head gains nothing.
        let close =
            |&head: &HeadId| logs.close(head, !(logs.plan.evicts && short && head == survivors));
        let closed = self.heads().filter(ripe).inspect(close).count();
        if closed > 0 {
            // A head that has spilled holds a segment of another compactor.
            logs.budget.new_round();
        }
        closed > 0
    }

    /// No less than what all compactors together could make available.
    fn most_room(&self) -> u64 {
        let (logs, leased) = (self.logs(), self.engine.leases.pinned().1);
        let reserves = logs.plan.capacities.len() * logs.plan.segment;
        if logs.plan.evicts {
            return logs.budget.limit().saturating_sub((reserves + leased) as u64);
        }
        let segments = logs.plan.sockets().flat_map(|socket| logs.segments_of(socket));
        let winnable = |usage: &Usage| match usage.state() {
            State::Free => 0,
            _ if usage.earliest_expiry() != Expiry::NEVER.0 => logs.plan.segment + usage.attached(),
            State::Sealed => logs.plan.segment - usage.live(),
            State::Open | State::Victim => logs.plan.segment,
        };
        // Room flows from segments and the index to the budget, so the budget is read last.
        let won =
            segments.map(|id| winnable(logs.usage(id))).sum::<usize>() + self.engine.index_bytes();
        (won + leased + reserves) as u64 + logs.budget.available()
    }

    /// Whether a waiter needs more than there can ever be, so that no work is wasted on it.
    fn is_doomed(&self, need: Need) -> bool {
        let too_much = || need.bytes > self.most_room();
        need.record.is_none()
            && too_much()
            && !self.engine.leases.reap(self.logs(), true)
            && !self.engine.awaits_transfer()
            && too_much()
    }

    /// Parses the next records of a segment, and lists those to be treated.
    /// Returns where the record after them starts.
    fn read_stretch(&mut self, segment: SegmentId, from: usize, treatment: Treatment) -> usize {
        let (logs, image) = (&self.engine.logs, self.engine.image());
        let (log, usage, now) = (image.log(), logs.usage(segment), Expiry::now());
        let (mut next, end, mut earliest) =
            (from, usage.end().min(from + STRETCH_BYTES), Expiry::NEVER);
        self.stretch.clear();
        while next < end && self.stretch.len() < STRETCH {
            let record = Record::read(log, logs.plan.start_of(segment) + next)
                .expect("a segment holds records");
            next += logs.plan.span(record.header.size());
            log.prefetch(record.at + 1024);
            // The field may be changing. Its writer then notes the expiry too.
            match record.expiry(log) {
                Some(expiry) if treatment == Treatment::Sweep && expiry > now => {
                    earliest = earliest.min(expiry)
                }
                _ if treatment == Treatment::EvictExtent && !record.is_indirect() => {}
                _ => {
                    // SAFETY: a key never changes, and only this thread frees the segment.
                    let hash = image.hash(unsafe { log.slice(record.key().0, record.key().1) });
                    self.stretch.push((record, hash));
                }
            }
        }
        if earliest != Expiry::NEVER {
            usage.note_expiry(earliest.0);
        }
        next
    }

    /// Treats a record if the index still points to it. Looking and moving happen under the key's
    /// lock, so an update cannot come between them. Returns whether an extent was evicted.
    #[inline(always)]
    fn treat_one(
        &self,
        entry: &mut Entry<'_>,
        survivors: HeadId,
        treatment: Treatment,
    ) -> Result<bool, Stall> {
        let Some(record) = entry.record() else { return Ok(false) };
        let (logs, usage) =
            (self.logs(), self.logs().usage(self.logs().plan.segment_of(record.at)));
        let used = logs.memory.image().recency().is_marked(record.at);
        if treatment == Treatment::EvictUnused && usage.origin() == Origin::Survivors {
            let bytes =
                record.header.size() + entry.extent().map_or(0, |extent| extent.capacity as usize);
            let weight = (bytes as f64 * 64.0 / logs.plan.budget as f64).min(0.5);
            self.reuse.set(self.reuse.get() * (1.0 - weight) + f64::from(used) * weight);
        }
        match treatment {
            Treatment::Sweep => usage.note_expiry(entry.expiry().0),
            Treatment::Keep | Treatment::EvictUnused if used || treatment == Treatment::Keep => {
                entry.relocate(entry.expiry(), survivors)?;
                if used && treatment == Treatment::Keep {
                    entry.touch();
                }
            }
            _ => {
                entry.remove();
                entry.count(Count::Evicted, 1);
                return Ok(record.is_indirect());
            }
        }
        Ok(false)
    }

    /// Treats the stretch. If it must stop early, returns the first record not treated, and why.
    fn treat_stretch(&self, treatment: Treatment) -> Option<(Record, Option<Stall>)> {
        let (logs, image) = (self.logs(), self.engine.image());
        let (guard, survivors) = (logs.epochs.pin(), logs.survivors_of(self.socket));
        let mut buckets: Vec<_> =
            self.stretch.iter().map(|&(_, hash)| image.index().sight(hash).bucket()).collect();
        buckets.iter().for_each(|bucket| bucket.touch());
        buckets.clear();
        let homes = self.stretch.iter().map(|&(_, hash)| image.index().peek(hash));
        buckets.extend(homes.filter(|home| home.first().is_none()).map(|home| home.next_bucket()));
        buckets.iter().for_each(|bucket| bucket.touch());
        let mut enough = false;
        for &(record, hash) in &self.stretch {
            if enough {
                return Some((record, None));
            }
            // Most dead records can be told without the lock.
            let is_ours = |at| (at == record.at).then_some(at);
            if image
                .index()
                .search(hash)
                .is_some_and(|probe| probe.find(is_ours).is_none() && probe.holds())
            {
                continue;
            }
            let accept = |at| Record::read(image.log(), is_ours(at)?);
            match Entry::with_record(logs, &guard, hash, accept, |entry| {
                self.treat_one(entry, survivors, treatment)
            }) {
                Ok(freed_extent) => enough = freed_extent,
                Err(stall) => return Some((record, Some(stall))),
            }
        }
        None
    }
}

impl Log for Keeper {
    fn survey(&mut self) -> Option<Survey> {
        let (logs, budget) = (&self.engine.logs, &self.engine.logs.budget);
        self.round = budget.round();
        let oldest = budget.oldest();
        self.starved = oldest.filter(|&(_, need)| !self.engine.can_meet(need));
        let room = budget.available().saturating_sub(oldest.map_or(0, |(_, need)| need.bytes));
        // A cache evicts for the budget only. For a full socket, it spills.
        let local_room = if logs.plan.evicts { room } else { logs.room_on(self.socket) };
        let demand = match () {
            _ if self.starved.is_some() => Demand::Starved,
            _ if room.min(local_room) < logs.plan.low_water() => Demand::Low,
            _ if self.engine.quiet.load(Relaxed) => Demand::Idle,
            _ => Demand::Calm,
        };
        (!self.engine.closing.load(Relaxed)).then(|| Survey {
            demand,
            waiter: self.starved.map_or(0, |(number, _)| number),
            segment_size: logs.plan.segment,
            evicts: logs.plan.evicts,
            reuse: self.reuse.get(),
            wall_clock: Expiry::now().0,
        })
    }

    fn now(&self) -> Stamp {
        self.logs().epochs.now()
    }

    fn horizon(&self) -> Stamp {
        self.logs().epochs.horizon()
    }

    fn segments(&self) -> impl Iterator<Item = SegmentId> {
        self.logs().segments_of(self.socket)
    }

    fn usage(&self, segment: SegmentId) -> &Usage {
        self.logs().usage(segment)
    }

    fn is_held(&self, segment: SegmentId) -> bool {
        self.logs().holds(segment).is_held()
    }

    fn condemn(&mut self, segment: SegmentId) -> bool {
        let logs = self.logs();
        if logs.plan.evicts {
            self.close_heads(true, |_, usage, _| usage.attached() >= HEAVY * logs.plan.segment);
        }
        logs.holds(segment).condemn()
    }

    fn treat(&mut self, segment: SegmentId, from: usize, treatment: Treatment) -> usize {
        let end = self.read_stretch(segment, from, treatment);
        let Some((stopped_at, stall)) = self.treat_stretch(treatment) else { return end };
        let logs = &self.engine.logs;
        if let Some(Stall::Head(_)) = stall
            && let Some(spare) = self.spare.take_if(|&mut spare| logs.commit_segment(spare).is_ok())
        {
            logs.refill_survivors(self.socket, spare);
            return self.treat(
                segment,
                (stopped_at.at.0 - logs.plan.start_of(segment).0) as usize,
                treatment,
            );
        }
        (stopped_at.at.0 - logs.plan.start_of(segment).0) as usize
    }

    fn reclaim(&mut self, segment: SegmentId) {
        let logs = &self.engine.logs;
        assert_eq!(logs.usage(segment).live(), 0, "a segment is freed only when all of it is dead");
        logs.wipe_segment(segment);
        match self.spare {
            Some(_) => logs.return_segment(segment),
            None => self.spare = Some(segment),
        }
        self.engine.reclaimed.fetch_add(1, Relaxed);
    }

    fn spare_a_pass(&mut self) -> bool {
        let (Some((number, need)), logs) = (self.starved, self.logs()) else { return false };
        match need.record {
            // A cache would lose the distinction between new records and survivors.
            Some(span)
                if !logs.plan.evicts && logs.room_in(logs.survivors_of(self.socket)) >= span =>
            {
                logs.donate_survivors(self.socket);
            }
            _ if self.is_doomed(need) => logs.budget.refuse(number),
            _ => return false,
        }
        true
    }

    fn rest(&mut self, demand: Demand) -> bool {
        let (logs, now) = (self.logs(), Expiry::now().0);
        let survivors = logs.survivors_of(self.socket);
        let wants_budget = self.starved.is_some_and(|(_, need)| need.record.is_none());
        let closed = self.close_heads(demand >= Demand::Low, |head, usage, used| {
            usage.earliest_expiry() <= now
                || match demand {
                    Demand::Starved if logs.plan.evicts => true,
                    Demand::Starved => usage.dead() > 0 || wants_budget && head != survivors,
                    Demand::Low => logs.plan.evicts && usage.attached() >= logs.plan.segment,
                    Demand::Idle => usage.dead() > 0 && usage.dead() * 2 >= used,
                    Demand::Calm => false,
                }
        });
        if !closed && demand == Demand::Starved {
            logs.budget.report_spent(self.socket.0, self.round);
        }
        closed
    }
}
