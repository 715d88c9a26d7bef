//! How much memory is in use, and who waits for more.
//!
//! Waiters are served in order: no one may take what an earlier waiter needs. The oldest is refused
//! once every background thread has said that it can free nothing more.
//!
//! Each core keeps a little credit, which counts as used. While anyone waits, there is none: a waiter
//! sets its flag and then settles, and whoever makes credit does so and then looks at the flag.

use super::gauge::Gauge;
use crate::store::per_core::PerCore;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_numa::CoreId;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::Waker;
use std::thread::Thread;
use std::time::{Duration, Instant};

/// How long a refusal waits for large values that are on their way in or out.
pub(crate) const TRANSFER_GRACE: Duration = Duration::from_secs(5);

/// What a waiter needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Need {
    /// This much of the budget,
    pub bytes: u64,
    /// or else this much room in any open head.
    pub record: Option<usize>,
}

impl Need {
    pub fn bytes(bytes: usize) -> Self {
        Self { bytes: bytes as u64, record: None }
    }
}

/// The holders that belong to one operation.
#[derive(Clone, Copy, Default)]
pub(crate) struct Holds {
    pub drafts: usize,
    pub buffers: usize,
}

struct Waiter {
    number: u64,
    need: Need,
    waker: Waker,
    since: Instant,
    holds: Holds,
}

#[derive(Default)]
struct Queue {
    waiters: VecDeque<Waiter>,
    tickets: u64,
    /// The background threads that have found nothing to free in this round.
    spent: Vec<usize>,
}

/// The budget of one store.
#[derive(Default)]
pub(crate) struct Budget {
    limit: u64,
    /// What a refusal tells the user to do.
    advice: &'static str,
    used: Gauge,
    /// Memory that is free but still resident, because using it again is cheaper than a page fault.
    cached: Gauge,
    anyone_waits: AtomicBool,
    /// Rises when the oldest waiter changes, or when a background thread may have new work.
    round: AtomicU64,
    queue: Mutex<Queue>,
    /// The compactor of each socket, then the janitor.
    crew: OnceLock<Vec<Thread>>,
    /// The number of drafts, pins and buffers, by the core on which they began.
    holders: PerCore<AtomicUsize>,
}

/// A place in the queue, given up when dropped.
pub(crate) struct Ticket {
    budget: Arc<Budget>,
    number: u64,
    pub need: Need,
}

impl Budget {
    pub fn new(limit: u64, advice: &'static str) -> Self {
        let (used, cached) = (Gauge::new(limit), Gauge::new(limit));
        Self { limit, advice, used, cached, round: AtomicU64::new(1), ..Self::default() }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn refusal(&self, need: Need) -> Error {
        let (bytes, advice) = (need.record.map_or(need.bytes, |record| record as u64), self.advice);
        Error::new(
            ErrorKind::Full,
            format!("the store is full: no room for {bytes} more bytes; {advice}"),
        )
    }

    /// Refuses more than an empty store could give.
    pub fn check_possible(&self, bytes: usize) -> Result<()> {
        if bytes as u64 > self.limit { Err(self.refusal(Need::bytes(bytes))) } else { Ok(()) }
    }

    pub fn used(&self) -> u64 {
        self.used.get()
    }

    pub fn available(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    pub fn cached(&self) -> u64 {
        self.cached.get()
    }

    /// Takes back what the cores hold in credit, so that `used` and `cached` are exact.
    pub fn settle(&self) {
        self.cached.settle();
        if self.used.settle() {
            self.wake_waiters();
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().expect("no holder panics")
    }

    /// Takes `bytes`, if that leaves enough for all who wait ahead of `ticket`.
    pub fn charge(&self, bytes: u64, ticket: Option<&Ticket>) -> bool {
        if self.anyone_waits.load(SeqCst) {
            let (mine, queue) = (ticket.map_or(u64::MAX, |ticket| ticket.number), self.queue());
            let ahead = queue.waiters.iter().take_while(|waiter| waiter.number != mine);
            let promised = ahead.map(|waiter| waiter.need.bytes).sum();
            drop(queue);
            let limit = self.limit.checked_sub(promised);
            return limit.is_some_and(|limit| self.used.add_exactly(bytes, limit));
        }
        let has_added = self.used.add(bytes, self.limit);
        if !has_added || self.anyone_waits.load(SeqCst) {
            self.settle();
        }
        has_added || self.used.add_exactly(bytes, self.limit)
    }

    /// Takes `bytes` that are in use already, even beyond the limit.
    pub fn overdraw(&self, bytes: u64) {
        self.used.add_exactly(bytes, u64::MAX);
    }

    /// Returns `bytes` that are no longer resident, or that were just counted as cached.
    pub fn release(&self, bytes: u64) {
        if self.anyone_waits.load(SeqCst) {
            self.used.subtract_exactly(bytes);
        } else {
            self.used.subtract(bytes);
            if !self.anyone_waits.load(SeqCst) {
                return;
            }
            self.used.settle();
        }
        self.wake_waiters();
    }

    pub fn cache(&self, bytes: usize) {
        self.cached.add(bytes as u64, u64::MAX);
    }

    pub fn uncache(&self, bytes: usize) {
        self.cached.subtract(bytes as u64);
    }

    /// The same for pages that were given back. It shows at once, since those who purge go by `cached`.
    pub fn note_purged(&self, bytes: usize) {
        self.cached.subtract_exactly(bytes as u64);
    }

    /// Joins the queue. The caller must try once more before it sleeps.
    pub fn enqueue(self: &Arc<Self>, need: Need, waker: Waker, holds: Holds) -> Ticket {
        let mut queue = self.queue();
        queue.tickets += 1;
        let number = queue.tickets;
        // Those that hold drafts go first, since their finishing may be what the others wait for.
        let place = queue
            .waiters
            .iter()
            .take_while(|waiter| waiter.holds.drafts > 0 || holds.drafts == 0)
            .count();
        queue.waiters.insert(place, Waiter { number, need, waker, since: Instant::now(), holds });
        self.anyone_waits.store(true, SeqCst);
        // Whoever made this credit may not have seen the flag yet, and will find none left.
        if self.used.settle() {
            queue.waiters.iter().for_each(|waiter| waiter.waker.wake_by_ref());
        }
        self.new_round_in(&mut queue);
        Ticket { budget: self.clone(), number, need }
    }

    /// The number and the need of the oldest waiter.
    pub fn oldest(&self) -> Option<(u64, Need)> {
        self.anyone_waits.load(SeqCst).then_some(())?;
        self.queue().waiters.front().map(|waiter| (waiter.number, waiter.need))
    }

    pub fn wake_waiters(&self) {
        if self.anyone_waits.load(SeqCst) {
            self.queue().waiters.iter().for_each(|waiter| waiter.waker.wake_by_ref());
        }
    }

    /// The number of drafts, pins and buffers.
    pub fn holders(&self) -> usize {
        self.holders.iter().map(|holders| holders.load(SeqCst)).sum()
    }

    pub fn add_holder(&self, core: CoreId) {
        self.holders.of(core).fetch_add(1, SeqCst);
    }

    /// Ends a holder that was added for `core`.
    pub fn remove_holder(&self, core: CoreId) {
        // The round comes first: no one is refused for what was seen while this was held.
        if self.anyone_waits.load(SeqCst) {
            self.new_round();
        }
        self.holders.of(core).fetch_sub(1, SeqCst);
    }

    /// Whether a transfer is under way whose end may make room for the oldest waiter. That is any
    /// holder but the `leases` and those that belong to waiters.
    pub fn awaits_transfer(&self, leases: usize) -> bool {
        let queue = self.queue();
        self.holders()
            > leases
                + queue
                    .waiters
                    .iter()
                    .map(|waiter| waiter.holds.drafts + waiter.holds.buffers)
                    .sum::<usize>()
            && queue.waiters.front().is_some_and(|oldest| oldest.since.elapsed() < TRANSFER_GRACE)
    }

    /// Tells a waiter that the store is full, unless `round` has ended.
    pub fn refuse(&self, number: u64, round: u64) {
        let mut queue = self.queue();
        if round == self.round() {
            self.remove(&mut queue, number, true);
        }
    }

    fn remove(&self, queue: &mut Queue, number: u64, refused: bool) {
        let Some(at) = queue.waiters.iter().position(|waiter| waiter.number == number) else {
            return;
        };
        let waiter = queue.waiters.remove(at).filter(|_| refused);
        self.anyone_waits.store(!queue.waiters.is_empty(), SeqCst);
        waiter.iter().chain(&queue.waiters).for_each(|waiter| waiter.waker.wake_by_ref());
        self.new_round_in(queue);
    }

    pub fn round(&self) -> u64 {
        self.round.load(SeqCst)
    }

    /// Has every background thread look again before anyone is refused.
    pub fn new_round(&self) {
        self.new_round_in(&mut self.queue());
    }

    fn new_round_in(&self, queue: &mut Queue) {
        self.round.fetch_add(1, SeqCst);
        queue.spent.clear();
        if !queue.waiters.is_empty() {
            self.wake_compactors();
        }
    }

    /// Says that the background thread `member` has found nothing to free since `round` began. The
    /// janitor is asked last, and its word refuses the oldest waiter.
    pub fn report_spent(&self, member: usize, round: u64) {
        let mut queue = self.queue();
        if round == self.round() && !queue.spent.contains(&member) {
            queue.spent.push(member);
            match queue.waiters.front().map(|waiter| waiter.number) {
                Some(oldest) if queue.spent.len() == self.crew().len() => {
                    self.remove(&mut queue, oldest, true)
                }
                _ if queue.spent.len() + 1 == self.crew().len() => self.wake_janitor(),
                _ => {}
            }
        }
    }

    /// Whether a writer waits and the janitor's is the only word missing.
    pub fn compactors_are_spent(&self) -> bool {
        self.anyone_waits.load(SeqCst) && self.queue().spent.len() + 1 == self.crew().len()
    }

    pub fn set_crew(&self, crew: Vec<Thread>) {
        self.crew.set(crew).expect("a store starts its threads once");
    }

    fn crew(&self) -> &[Thread] {
        self.crew.get().map_or(&[], Vec::as_slice)
    }

    pub fn wake_compactor(&self, member: usize) {
        self.crew().get(member).map(Thread::unpark);
    }

    pub fn wake_compactors(&self) {
        // A budget that no log draws on has only the janitor.
        self.crew().iter().take(self.crew().len().max(2) - 1).for_each(Thread::unpark);
    }

    pub fn wake_janitor(&self) {
        self.crew().last().map(Thread::unpark);
    }
}

impl Ticket {
    pub fn is_refused(&self) -> bool {
        !self.budget.queue().waiters.iter().any(|waiter| waiter.number == self.number)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.budget.remove(&mut self.budget.queue(), self.number, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_one_takes_what_an_earlier_waiter_needs() {
        let budget = Arc::new(Budget::new(100, ""));
        assert!(budget.charge(60, None));
        let large = budget.enqueue(Need::bytes(70), Waker::noop().clone(), Holds::default());
        assert!(!budget.charge(10, None));
        budget.release(35);
        assert!(budget.charge(5, None) && !budget.charge(1, None));
        assert!(budget.charge(70, Some(&large)));
    }

    #[test]
    fn credit_keeps_nothing_from_a_large_charge_or_a_waiter() {
        const LIMIT: u64 = 1 << 30;
        let budget = Arc::new(Budget::new(LIMIT, ""));
        assert!(budget.charge(100, None) && budget.used() > 100);
        assert!(budget.charge(LIMIT - 100, None) && !budget.charge(1, None));

        budget.release(40);
        assert_eq!(budget.available(), 0);
        let _ticket = budget.enqueue(Need::bytes(100), Waker::noop().clone(), Holds::default());
        assert_eq!(budget.available(), 40);
        budget.release(60);
        assert_eq!(budget.available(), 100);
    }

    #[test]
    fn a_new_waiter_that_finds_late_credit_wakes_the_earlier_ones() {
        struct Flag(AtomicBool);
        impl std::task::Wake for Flag {
            fn wake(self: Arc<Self>) {
                self.0.store(true, SeqCst);
            }
        }
        let (budget, woken) = (Arc::new(Budget::new(1 << 30, "")), Arc::new(Flag(false.into())));
        assert!(budget.charge(1 << 30, None));
        let first = budget.enqueue(Need::bytes(10), woken.clone().into(), Holds::default());
        // Half of a release that looked at the flag before there was a waiter.
        budget.used.subtract(10);
        let _second = budget.enqueue(Need::bytes(10), Waker::noop().clone(), Holds::default());
        assert!(woken.0.load(SeqCst) && budget.charge(10, Some(&first)));
    }

    #[test]
    fn a_refusal_needs_the_word_of_every_thread_from_the_same_round() {
        let budget = Arc::new(Budget::new(0, ""));
        budget.set_crew(vec![std::thread::current(); 2]);
        let ticket = budget.enqueue(Need::bytes(1), Waker::noop().clone(), Holds::default());
        let stale = budget.round();
        budget.report_spent(0, stale);
        budget.new_round();
        budget.report_spent(0, stale);
        budget.report_spent(1, budget.round());
        assert!(!ticket.is_refused());
        budget.report_spent(0, budget.round());
        assert!(ticket.is_refused());
    }
}
