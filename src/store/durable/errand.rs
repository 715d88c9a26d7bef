//! Work on the disk that another thread does, while only the operation that needs it waits.

use super::listing::Listing;
use super::lock;
use crate::store::Engine;
use crate::store::space::Progress;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, Result};
use nibble_layout::record::Expiry;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, OnceLock, Weak};
use std::task::Waker;
use std::time::Instant;

/// What one operation has asked of the disk. It is given up when that ends.
#[derive(Default)]
pub(crate) struct Wait {
    pub(super) errand: Option<Arc<Errand>>,
    /// How often it has had keys fetched, and whether those of later operations came along.
    pub(super) rounds: usize,
    pub(super) is_ahead: bool,
    /// From which renewal of the pace on it may be refused for lack of room.
    pub(super) renewal: Option<u64>,
    /// The commit that it waits for.
    pub(super) commit: Option<Commit>,
    /// The generation that its count must include, and when it asked.
    pub(super) count: Option<(u64, Expiry, Instant)>,
}

impl Wait {
    pub(super) fn of(progress: &mut Progress) -> &mut Self {
        progress.wait.get_or_insert_default()
    }

    /// Forgets what would wake another thread than the one that now has the operation.
    pub fn change_hands(&mut self) {
        self.errand = None;
    }
}

pub(super) struct Errand {
    /// How many of its parts are not done.
    left: AtomicUsize,
    /// How many more bytes it may bring in for later operations.
    allowance: AtomicI64,
    waker: Waker,
    pub failure: OnceLock<Error>,
    pub listing: OnceLock<Arc<Listing>>,
}

impl Errand {
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            left: AtomicUsize::new(0),
            allowance: AtomicI64::new(0),
            waker,
            failure: OnceLock::new(),
            listing: OnceLock::new(),
        })
    }

    /// A handle for one more part. It does not keep an errand that was given up.
    pub fn part(self: &Arc<Self>) -> Weak<Self> {
        self.left.fetch_add(1, SeqCst);
        Arc::downgrade(self)
    }

    pub fn end_part(&self, outcome: Result<()>) {
        outcome.unwrap_or_else(|error| _ = self.failure.set(error));
        if self.left.fetch_sub(1, SeqCst) == 1 {
            self.waker.wake_by_ref();
        }
    }

    pub fn allow(&self, bytes: u64) {
        self.allowance.store(bytes as i64, SeqCst);
    }

    pub fn is_done(&self) -> bool {
        self.left.load(SeqCst) == 0
    }
}

/// A key to bring into memory.
pub(super) struct Fetch {
    pub errand: Weak<Errand>,
    pub key: Box<[u8]>,
    /// Whether the operation fails without it. Otherwise it is for a later one.
    pub is_needed: bool,
}

impl Fetch {
    /// Whether `bytes` may be brought in for it. Once one for a later operation is turned down, so
    /// are all others of its errand.
    pub fn admits(&self, bytes: usize) -> bool {
        let spend = |errand: Arc<Errand>| errand.allowance.fetch_sub(bytes as i64, SeqCst);
        self.is_needed || self.errand.upgrade().is_some_and(|errand| spend(errand) >= bytes as i64)
    }

    pub fn end(&self, outcome: Result<()>) {
        if let Some(errand) = self.errand.upgrade() {
            errand.end_part(if self.is_needed { outcome } else { Ok(()) });
        }
    }
}

pub(super) type Job = Box<dyn FnOnce(&Engine) + Send>;

pub(super) struct Queue<T> {
    /// The items, and whether the store has closed.
    state: Mutex<(VecDeque<T>, bool)>,
    filled: Condvar,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { state: Mutex::default(), filled: Condvar::new() }
    }
}

impl<T> Queue<T> {
    pub fn add(&self, items: impl IntoIterator<Item = T>) {
        lock(&self.state).0.extend(items);
        self.filled.notify_one();
    }

    /// Waits for up to `most` items. Returns none once the store has closed.
    pub fn take(&self, most: usize) -> Option<Vec<T>> {
        let is_idle =
            |(items, is_closed): &mut (VecDeque<T>, bool)| items.is_empty() && !*is_closed;
        let (items, is_closed) =
            &mut *self.filled.wait_while(lock(&self.state), is_idle).expect("no holder panics");
        let taken = items.drain(..most.min(items.len())).collect();
        if items.is_empty() {
            items.shrink_to(1024);
        } else {
            self.filled.notify_one();
        }
        (!*is_closed).then_some(taken)
    }

    pub fn close(&self) {
        lock(&self.state).1 = true;
        self.filled.notify_all();
    }
}
