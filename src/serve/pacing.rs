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

/// The sleepers of one worker that have a reply waiting.
pub(super) struct Pacing<T> {
    owed: VecDeque<T>,
    /// How many clients can run beside the worker.
    cores: usize,
    /// When the latest few were woken.
    woken: VecDeque<Instant>,
}

impl<T: PartialEq> Pacing<T> {
    pub fn new(cores: usize) -> Self {
        Self { owed: VecDeque::new(), cores, woken: VecDeque::new() }
    }

    pub fn owe(&mut self, sleeper: T) {
        if !self.owed.contains(&sleeper) {
            self.owed.push_back(sleeper);
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// The next sleeper to wake, given how many clients are `running`.
    pub fn next(&mut self, now: Instant, running: usize) -> Option<T> {
        let waking = self.woken.iter().filter(|&&at| now - at < GRACE).count();
        let is_due = self.woken.back().is_none_or(|&last| now - last >= TURN);
        (self.cores == 0 || running + waking < self.cores || is_due).then_some(())?;
        let sleeper = self.owed.pop_front()?;
        if self.woken.len() > self.cores {
            self.woken.pop_front();
        }
        self.woken.push_back(now);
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
