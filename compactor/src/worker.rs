//! The loop of one socket's compactor.

use crate::choice::{Choice, Cost, Demand, choose};
use crate::queue::ReclamationQueue;
use crate::usage::{Origin, SegmentId, State, Usage};
use nibble_numa::Stamp;
use std::time::{Duration, Instant};

/// How long a compactor with nothing to do sleeps, unless it is unparked.
const TICK: Duration = Duration::from_millis(250);
/// How long it waits for a pinned writer, or for a partition to thaw.
const PAUSE: Duration = Duration::from_micros(30);
/// While there is room, sweeps for expired keys take one part in this many of the time, at most.
const SWEEP_SHARE: u32 = 10;
/// After this many passes that evict too little for a waiting writer, recent use protects no record.
const PATIENCE: usize = 32;

/// The state of the store, as a compactor needs it.
#[derive(Clone, Copy, Debug)]
pub struct Survey {
    /// How badly room is needed.
    pub demand: Demand,
    /// A number that changes with each writer that starves.
    pub waiter: u64,
    /// The size of a segment.
    pub segment_size: usize,
    /// Whether live records may be dropped to make room.
    pub evicts: bool,
    /// Whether new records must prove themselves in a small part of the room, so that a stream of
    /// them pushes out no survivors.
    pub has_probation: bool,
    /// Whether all room is set aside in any case, so that dead bytes cost nothing while there is some.
    pub is_reserved: bool,
    /// The share of survivors that were read again before their next pass, lately.
    pub reuse: f64,
    /// The wall clock, in the unit of expiries.
    pub wall_clock: u64,
}

/// What happens to the live records of a segment. Expired ones are always dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// They stay where they are.
    Sweep,
    /// They move to a segment of survivors.
    Keep,
    /// Those that were read since they last moved, move. The others are dropped.
    EvictUnused,
    /// They are dropped.
    EvictAll,
    /// Those with extents are treated as by `EvictUnused`. The others stay where they are.
    EvictExtent,
}

/// One socket's log, as its compactor sees it.
pub trait Log {
    /// Looks at the store. Returns `None` once it is closing.
    fn survey(&mut self) -> Option<Survey>;
    /// The epoch table's `now`.
    fn now(&self) -> Stamp;
    /// The epoch table's `horizon`.
    fn horizon(&self) -> Stamp;
    /// The socket's segments.
    fn segments(&self) -> impl Iterator<Item = SegmentId>;
    /// The usage of a segment.
    fn usage(&self, segment: SegmentId) -> &Usage;
    /// Whether a reader holds a value in the segment, so that it must stay.
    fn is_held(&self, segment: SegmentId) -> bool;
    /// Publishes the age of what this socket would evict next. Returns the highest of any socket.
    fn compare_ages(&self, age: u64) -> u64;
    /// A segment that is in the way, and must be emptied whatever that costs.
    fn unwanted(&mut self) -> Option<SegmentId>;
    /// Forbids new holds on the segment. Returns false if it has one.
    fn condemn(&mut self, segment: SegmentId) -> bool;
    /// Treats some records, starting `from` bytes into the segment. Returns how far it got.
    fn treat(&mut self, segment: SegmentId, from: usize, treatment: Treatment) -> usize;
    /// Takes back an empty segment that no thread can reach.
    fn reclaim(&mut self, segment: SegmentId);
    /// Tries to end a writer's wait without a pass. Returns whether it did anything.
    fn spare_a_pass(&mut self) -> bool;
    /// No pass is called for. Returns whether it has made one possible.
    fn rest(&mut self, demand: Demand) -> bool;
}

struct Pass {
    victim: SegmentId,
    done: usize,
    evicting: bool,
}

enum Step {
    Worked,
    Blocked,
    Finished,
}

/// A compactor.
pub struct Compactor<L> {
    log: L,
    /// An evicting pass stops midway once it has freed enough extents: it is the hand of the clock.
    pass: Option<Pass>,
    retired: ReclamationQueue<SegmentId>,
    /// The latest horizon so far. A pin with an old reading of the clock cannot take it back.
    horizon: Stamp,
    to_sweep: Vec<SegmentId>,
    next_sweep: Instant,
    swept_for: u64,
    /// The writer that starves, and the passes that have not helped it.
    waiter: u64,
    starved_passes: usize,
}

impl<L: Log> Compactor<L> {
    /// A compactor for `log`.
    pub fn new(log: L) -> Self {
        let (retired, next_sweep) = (ReclamationQueue::default(), Instant::now());
        Self {
            log,
            pass: None,
            retired,
            horizon: Stamp::default(),
            to_sweep: Vec::new(),
            next_sweep,
            swept_for: 0,
            waiter: 0,
            starved_passes: 0,
        }
    }

    /// Runs until the store closes. Unpark the thread when the demand may have risen.
    pub fn run(mut self) {
        loop {
            if !self.retired.is_empty() {
                let horizon = self.log.horizon();
                while let Some(segment) = self.retired.pop(horizon) {
                    self.log.reclaim(segment);
                }
            }
            let Some(survey) = self.log.survey() else { return };
            match self.step(&survey) {
                Step::Worked => {}
                Step::Finished if self.retired.is_empty() => {
                    if !self.log.rest(survey.demand) {
                        std::thread::park_timeout(TICK);
                    }
                }
                Step::Blocked | Step::Finished => std::thread::sleep(PAUSE),
            }
        }
    }

    fn step(&mut self, survey: &Survey) -> Step {
        let (short, starved) = (survey.demand >= Demand::Low, survey.demand == Demand::Starved);
        if !starved || std::mem::replace(&mut self.waiter, survey.waiter) != survey.waiter {
            self.starved_passes = 0;
        }
        match &self.pass {
            Some(pass) if !pass.evicting || !survey.evicts => return self.advance(Treatment::Keep),
            Some(_) if short && self.starved_passes > PATIENCE => {
                return self.advance(Treatment::EvictAll);
            }
            Some(_) if short => {
                return if starved && self.log.spare_a_pass() {
                    Step::Worked
                } else {
                    self.advance(Treatment::EvictUnused)
                };
            }
            // What is on its way back may be enough, and a key is not evicted for nothing.
            // In a pool, a victim's records may have died in a transaction that is not durable yet.
            // Until it is, they need the room that the next pass would take.
            None if (survey.evicts || survey.is_reserved) && !self.retired.is_empty() => {
                return self.settle();
            }
            _ => {}
        }

        let (asked, horizon) = (self.log.unwanted(), self.horizon.max(self.log.horizon()));
        self.horizon = horizon;
        let is_ready = |usage: &Usage| usage.state() == State::Sealed && usage.since() < horizon;
        let unwanted = asked.filter(|&id| is_ready(self.log.usage(id)));
        let segments = self.log.segments().map(|id| (id, self.log.usage(id), self.log.is_held(id)));
        let Choice { victim, oldest, age, unsettled } = choose(segments, survey, horizon);
        let victim = unwanted.map(|id| (id, Cost::Cheap)).or(victim);
        let eldest = if survey.evicts { self.log.compare_ages(age) } else { 0 };
        // Neither the victim of a paused pass nor its survivors can be swept.
        let keeps_expired = |usage: &Usage| {
            let state = usage.state();
            (state == State::Victim || state == State::Open && usage.origin() == Origin::Survivors)
                && usage.earliest_expiry() <= survey.wall_clock
        };
        if let Some(paused) = &mut self.pass
            && (victim.is_some()
                || asked.is_some()
                || self.log.segments().any(|id| keeps_expired(self.log.usage(id))))
        {
            paused.evicting = false;
            return Step::Worked;
        }
        match (victim, oldest) {
            (Some((victim, Cost::Cheap)), _) => self.begin(victim, false),
            _ if self.sweep(survey, horizon) => Step::Worked,
            _ if starved && !self.retired.is_empty() => self.settle(),
            _ if starved && self.log.spare_a_pass() => Step::Worked,
            (Some((victim, _)), _) => self.begin(victim, false),
            // The budget is shared, so a socket with young data leaves evicting to the others.
            (None, Some(_)) if short && age < eldest / 2 => Step::Blocked,
            (None, Some(oldest)) if survey.evicts && short => match self.log.is_held(oldest) {
                true => self.evict_extent(oldest),
                false => {
                    // Moving records out of probation comes to an end by itself.
                    let is_new =
                        survey.has_probation && self.log.usage(oldest).origin() == Origin::Writers;
                    let (before, step) = (self.starved_passes, self.begin(oldest, true));
                    self.starved_passes = if is_new { before } else { self.starved_passes };
                    step
                }
            },
            _ if unsettled && short => Step::Blocked,
            _ => Step::Finished,
        }
    }

    /// Waits for the reclamation queue, which usually takes no longer than one batch of writes.
    fn settle(&self) -> Step {
        let (now, start) = (self.log.now(), Instant::now());
        while self.log.horizon() <= now {
            if start.elapsed() > PAUSE {
                return Step::Blocked;
            }
            std::hint::spin_loop();
        }
        Step::Worked
    }

    fn begin(&mut self, victim: SegmentId, evicting: bool) -> Step {
        if self.log.condemn(victim) {
            self.log.usage(victim).enter(State::Victim);
            self.pass = Some(Pass { victim, done: 0, evicting });
            self.starved_passes += 1;
        }
        Step::Worked
    }

    /// A held segment must stay, but the extents of its records need not.
    fn evict_extent(&mut self, segment: SegmentId) -> Step {
        let (mut done, attached) = (0, self.log.usage(segment).attached());
        while done < self.log.usage(segment).end() && self.log.usage(segment).attached() == attached
        {
            let before = done;
            done = self.log.treat(segment, before, Treatment::EvictExtent);
            if done == before {
                return Step::Blocked;
            }
        }
        Step::Worked
    }

    fn advance(&mut self, treatment: Treatment) -> Step {
        let pass = self.pass.as_mut().expect("a pass is under way");
        let usage = self.log.usage(pass.victim);
        if pass.done == usage.end() || usage.live() == 0 {
            self.retired.push(self.log.now(), pass.victim);
            self.pass = None;
            return Step::Worked;
        }
        let before = pass.done;
        pass.done = self.log.treat(pass.victim, before, treatment);
        match pass.done == before {
            true if !self.retired.is_empty() => self.settle(),
            true => Step::Blocked,
            false => Step::Worked,
        }
    }

    /// Drops the expired records of one segment, if a round of sweeps is due or under way.
    fn sweep(&mut self, survey: &Survey, horizon: Stamp) -> bool {
        let has_expired = |usage: &Usage| {
            usage.state() == State::Sealed && usage.earliest_expiry() <= survey.wall_clock
        };
        let is_due = |usage: &Usage| has_expired(usage) && usage.since() < horizon;
        let start = Instant::now();
        // No writer is refused while there are keys that had expired when it came.
        let owed = survey.demand == Demand::Starved && survey.waiter != self.swept_for;
        if self.to_sweep.is_empty() && (start >= self.next_sweep || owed && !survey.evicts) {
            self.to_sweep.extend(self.log.segments().filter(|&id| is_due(self.log.usage(id))));
            self.next_sweep = start + TICK;
            // One that a writer may still be in stays owed.
            let mut usages = self.log.segments().map(|id| self.log.usage(id));
            if !usages.any(|usage| has_expired(usage) && !is_due(usage)) {
                self.swept_for = survey.waiter;
            }
        }
        let Some(segment) = self.to_sweep.pop() else { return false };
        let usage = self.log.usage(segment);
        if is_due(usage) {
            let (mut done, end) = (0, usage.end());
            usage.forget_expiry();
            while done < end {
                let before = done;
                done = self.log.treat(segment, before, Treatment::Sweep);
                if done == before {
                    std::thread::sleep(PAUSE);
                }
            }
            self.next_sweep += start.elapsed() * SWEEP_SHARE;
        }
        true
    }
}
