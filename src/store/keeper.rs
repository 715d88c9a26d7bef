//! One socket's log, as its compactor sees it: the demand for room, the reserve, and open heads.

use super::Engine;
use super::durable::Durable;
use super::log::{HeadId, Logs};
use super::pass::Hand;
use super::space::Need;
use nibble_compactor::{Demand, Log, SegmentId, State, Survey, Treatment, Usage};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::record::Expiry;
use nibble_numa::{SocketId, Stamp};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// A cache closes a head whose extents have the size of this many segments, so that they can age.
const HEAVY: usize = 32;
/// How long a compactor that finds only dirty records leaves the core to the flusher.
const RESPITE: Duration = Duration::from_millis(10);

pub(super) struct Keeper {
    engine: Arc<Engine>,
    socket: SocketId,
    /// The reserve. The live records of one segment fit in one segment, and the victim replaces it,
    /// so a pass can always finish and never uses more than it frees.
    spare: Option<SegmentId>,
    /// The oldest waiter at the last survey, if its need was not met.
    starved: Option<(u64, Need)>,
    round: u64,
    hand: Hand,
    /// Until when no record is evicted, because too many are dirty.
    respite: Option<Instant>,
    /// Whether the last survey has ruled out evicting.
    has_waited: bool,
}

/// Wins back the reserve of a full pool that crashed while that was in use.
fn finish_pass(logs: &Logs, socket: SocketId, hand: &mut Hand) -> Result<SegmentId> {
    let victim = logs.resume_pass(socket).ok_or_else(|| {
        let message =
            format!("{:?} has no room for compaction; raise --pmem-size", logs.pool(socket).1.path);
        Error::new(ErrorKind::Full, message)
    })?;
    let mut done = 0;
    while logs.usage(victim).live() > 0 {
        let before = done;
        done = hand.advance(victim, before, Treatment::Keep).0;
        assert!(done > before, "the survivors have room");
    }
    logs.wipe_segment(victim);
    Ok(victim)
}

impl Keeper {
    /// No other thread may be at work on the store yet.
    pub fn new(engine: Arc<Engine>, socket: SocketId) -> Result<Self> {
        let mut hand = Hand::new(engine.clone(), socket);
        let spare = match engine.logs.take_segment_on(socket) {
            Some((segment, _)) => {
                engine.logs.budget.overdraw(engine.logs.plan.segment as u64);
                segment
            }
            None => finish_pass(&engine.logs, socket, &mut hand)?,
        };
        Ok(Self {
            hand,
            engine,
            socket,
            spare: Some(spare),
            starved: None,
            round: 0,
            respite: None,
            has_waited: false,
        })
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
            return self.engine.room_when_empty();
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
            segments.map(|id| winnable(logs.usage(id))).sum::<usize>() + self.engine.index_charge();
        (won + leased + reserves) as u64 + logs.budget.available()
    }

    /// Whether a waiter needs more than there can ever be, so that no work is wasted on it.
    fn is_doomed(&self, need: Need) -> bool {
        let too_much = || need.bytes > self.most_room();
        need.record.is_none()
            && too_much()
            && !self.engine.leases.reap(self.logs(), true)
            && (self.logs().plan.evicts || !self.engine.awaits_transfer())
            && too_much()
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
        let tiered = logs.durable.as_ref().filter(|durable| durable.is_tiered());
        if self.hand.is_futile.take() {
            self.respite = Some(Instant::now() + RESPITE);
        }
        self.respite.take_if(|until| Instant::now() >= *until);
        let must_wait =
            tiered.is_some_and(|durable| self.respite.is_some() || durable.tier.permit().is_none());
        self.has_waited = must_wait;
        if must_wait && demand >= Demand::Low {
            tiered.map(|durable| durable.make_clean());
        }
        (!self.engine.closed.load(Relaxed)).then(|| Survey {
            demand,
            waiter: self.starved.map_or(0, |(number, _)| number),
            segment_size: logs.plan.segment,
            evicts: logs.plan.evicts && !must_wait,
            // Reads alone fill it too, so an idle store has it as long as it is nearly full.
            has_probation: tiered.is_some()
                && self.engine.is_partial()
                && (demand >= Demand::Low || room < budget.limit() / 4),
            is_reserved: logs.memory.pools().is_some(),
            reuse: self.hand.reuse.get(),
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

    fn compare_ages(&self, age: u64) -> u64 {
        self.engine.ages[self.socket.0].store(age, Relaxed);
        self.engine.ages.iter().map(|age| age.load(Relaxed)).max().unwrap_or(0)
    }

    fn unwanted(&mut self) -> Option<SegmentId> {
        let (logs, segment) = (&self.engine.logs, self.logs().take_unwanted(self.socket)?);
        if self.spare == Some(segment) {
            self.spare = Some(logs.exchange_block(self.socket, segment));
            return None;
        }
        logs.heads_in(segment).for_each(|head| logs.close(head, true));
        self.close_heads(false, |head, _, _| {
            logs.head(head).tip().is_some_and(|tip| tip.0 == segment)
        });
        Some(segment)
    }

    fn condemn(&mut self, segment: SegmentId) -> bool {
        let logs = self.logs();
        if logs.plan.evicts {
            // Nothing in an open segment is evicted, and one that fills slowly must not keep its extents.
            let is_stale =
                |usage: &Usage| usage.attached() > 0 && usage.since() < logs.usage(segment).since();
            self.close_heads(true, |_, usage, _| {
                usage.attached() >= HEAVY * logs.plan.segment || is_stale(usage)
            });
        }
        logs.holds(segment).condemn()
    }

    fn treat(&mut self, segment: SegmentId, from: usize, treatment: Treatment) -> usize {
        let ((done, needs_room), logs) =
            (self.hand.advance(segment, from, treatment), &self.engine.logs);
        if needs_room
            && let Some(spare) = self.spare.take_if(|&mut spare| logs.commit_segment(spare).is_ok())
        {
            logs.refill_survivors(self.socket, spare);
            return self.treat(segment, done, treatment);
        }
        done
    }

    fn reclaim(&mut self, segment: SegmentId) {
        let logs = &self.engine.logs;
        assert_eq!(logs.usage(segment).live(), 0, "a segment is freed only when all of it is dead");
        logs.wipe_segment(segment);
        match self.spare {
            Some(_) => logs.return_segment(segment),
            None => self.spare = Some(segment),
        }
        logs.work(self.socket).reclaimed.fetch_add(1, Relaxed);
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
            _ if self.is_doomed(need) => logs.budget.refuse(number, self.round),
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
                    Demand::Idle => {
                        usage.dead() > 0 && usage.dead() * 2 >= used - logs.plan.first_record
                    }
                    Demand::Calm => false,
                }
        });
        if !closed && demand == Demand::Starved {
            // A writer is refused only once all that could leave memory has.
            let is_tiered = |durable: &&Durable| !durable.discards && !self.engine.is_closing();
            let durable = logs.durable.as_deref().filter(is_tiered);
            let has_hope = durable.is_some_and(|durable| {
                durable.make_clean() || self.has_waited && durable.can_flush()
            });
            if !has_hope {
                self.logs().budget.report_spent(self.socket.0, self.round);
            } else if let Some(until) = self.respite.or((self.has_waited).then(Instant::now)) {
                std::thread::sleep(
                    until.saturating_duration_since(Instant::now()).max(RESPITE / 10),
                );
                return true;
            }
        }
        closed
    }
}
