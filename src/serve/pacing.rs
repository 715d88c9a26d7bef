//! When to wake the clients that sleep on a reply.
//!
//! A client that spins beside its worker needs well under a microsecond for a request, and one that
//! sleeps and wakes needs fifty times that. So when there are more busy clients than cores, they
//! take turns: sleepers are woken one at a time, oldest first, while the others run undisturbed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// While the cores are taken, one sleeper is woken each time this has passed.
const TURN: Duration = Duration::from_micros(250);
/// A client that was just woken counts as running for this long, or until it sends.
const GRACE: Duration = Duration::from_micros(30);

/// A worker leaves a core that it has had to hand to a client this often, each soon after the last,
const SHARED_TURNS: u32 = 8;
/// but no more than once in this long.
const MOVE_PERIOD: Duration = Duration::from_millis(2);
/// After a slow move, the next one waits this many times as long as that move took,
const MOVE_SHARE: u32 = 100;
/// but no longer than this.
const MAX_MOVE_PERIOD: Duration = Duration::from_secs(1);

/// The sleepers of one worker that have a reply waiting.
pub(super) struct Pacing<T> {
    owed: VecDeque<T>,
    /// How many clients can run beside the worker.
    cores: usize,
    /// The latest few that were woken and have not been served since, each with when.
    woken: VecDeque<(T, Instant)>,
    last_wake: Option<Instant>,
    /// How often in a row the worker has shared a core, and when it last did.
    shared: (u32, Instant),
    moved: Instant,
}

impl<T: Copy + PartialEq> Pacing<T> {
    pub fn new(cores: usize) -> Self {
        Self {
            owed: VecDeque::new(),
            cores,
            woken: VecDeque::new(),
            last_wake: None,
            shared: (0, Instant::now()),
            moved: Instant::now(),
        }
    }

    pub fn owe(&mut self, sleeper: T) {
        self.woken.retain(|&(woken, _)| woken != sleeper);
        if !self.owed.contains(&sleeper) {
            self.owed.push_back(sleeper);
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// Notes that the worker shares its core with a client. The scheduler keeps threads that wake
    /// each other together, even beside an idle core, so a busy pair must part by itself.
    pub fn should_move(&mut self, now: Instant) -> bool {
        let turns = if now - self.shared.1 < TURN { self.shared.0.saturating_add(1) } else { 1 };
        let should = self.cores > 0 && turns >= SHARED_TURNS && now - self.moved >= MOVE_PERIOD;
        self.shared = (if should { 0 } else { turns }, now);
        self.moved = if should { now } else { self.moved };
        should
    }

    /// Notes how long a move took. A slow one has waited for a core that was not idle after all.
    pub fn note_move(&mut self, took: Duration) {
        if took > TURN {
            self.moved += (took * MOVE_SHARE).min(MAX_MOVE_PERIOD);
        }
    }

    /// The next sleeper to wake, given how many clients are `running`.
    pub fn next(&mut self, now: Instant, running: usize) -> Option<T> {
        let waking = self.woken.iter().filter(|&&(_, at)| now - at < GRACE).count();
        let is_due = self.last_wake.is_none_or(|last| now - last >= TURN);
        (self.cores == 0 || running + waking < self.cores || is_due).then_some(())?;
        let sleeper = self.owed.pop_front()?;
        if self.woken.len() > self.cores {
            self.woken.pop_front();
        }
        self.woken.push_back((sleeper, now));
        self.last_wake = Some(now);
        Some(sleeper)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_cores_wake_at_once_and_taken_ones_in_turns() {
        let (mut pacing, start) = (Pacing::new(2), Instant::now());
        "abcdab".chars().for_each(|sleeper| pacing.owe(sleeper));
        assert_eq!([0; 3].map(|running| pacing.next(start, running)), [Some('a'), Some('b'), None]);
        assert_eq!(pacing.next(start + GRACE, 2), None);
        assert_eq!([2; 2].map(|running| pacing.next(start + TURN, running)), [Some('c'), None]);
        assert_eq!(pacing.next(start + TURN + GRACE, 1), Some('d'));
        assert!(pacing.is_empty());
    }
}
