//! How much memory is in use, and who waits for more.
//!
//! Waiters are served in order: no one may take what an earlier waiter needs. The oldest is refused
//! once every background thread has said that it can free nothing more.

use nibble_layout::error::{Error, ErrorKind, Result};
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
    used: AtomicU64,
    /// Memory that is free but still resident, because using it again is cheaper than a page fault.
    cached: AtomicU64,
    anyone_waits: AtomicBool,
    /// Rises when the oldest waiter changes, or when a background thread may have new work.
    round: AtomicU64,
    queue: Mutex<Queue>,
    /// The compactor of each socket, then the janitor.
    crew: OnceLock<Vec<Thread>>,
    /// The number of drafts, pins and buffers.
    holders: AtomicUsize,
}

/// A place in the queue, given up when dropped.
pub(crate) struct Ticket {
    budget: Arc<Budget>,
    number: u64,
    pub need: Need,
}

impl Budget {
    pub fn new(limit: u64, advice: &'static str) -> Self {
        Self { limit, advice, round: AtomicU64::new(1), ..Self::default() }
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
        self.used.load(SeqCst)
    }

    pub fn available(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    pub fn cached(&self) -> u64 {
        self.cached.load(SeqCst)
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().expect("no holder panics")
    }

    /// Takes `bytes`, if that leaves enough for all who wait ahead of `ticket`.
    pub fn charge(&self, bytes: u64, ticket: Option<&Ticket>) -> bool {
        let mut promised = 0;
        if self.anyone_waits.load(SeqCst) {
            let mine = ticket.map_or(u64::MAX, |ticket| ticket.number);
            promised = self
                .queue()
                .waiters
                .iter()
                .take_while(|w| w.number != mine)
                .map(|w| w.need.bytes)
                .sum();
        }
        let take = |used| (used + bytes + promised <= self.limit).then_some(used + bytes);
        self.used.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    /// Takes `bytes` that are in use already, even beyond the limit.
    pub fn overdraw(&self, bytes: u64) {
        self.used.fetch_add(bytes, SeqCst);
    }

    /// Returns `bytes` that are no longer resident, or that were just counted as cached.
    pub fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, SeqCst);
        self.wake_waiters();
    }

    pub fn cache(&self, bytes: usize) {
        self.cached.fetch_add(bytes as u64, SeqCst);
    }

    pub fn uncache(&self, bytes: usize) {
        self.cached.fetch_sub(bytes as u64, SeqCst);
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
        self.holders.load(SeqCst)
    }

    pub fn add_holder(&self) {
        self.holders.fetch_add(1, SeqCst);
    }

    pub fn remove_holder(&self) {
        // The round comes first: no one is refused for what was seen while this was held.
        if self.anyone_waits.load(SeqCst) {
            self.new_round();
        }
        self.holders.fetch_sub(1, SeqCst);
    }

    /// Whether a transfer is under way whose end may make room for the oldest waiter. That is any
    /// holder but the `leases` and those that belong to waiters.
    pub fn awaits_transfer(&self, leases: usize) -> bool {
        let queue = self.queue();
        self.holders.load(SeqCst)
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
