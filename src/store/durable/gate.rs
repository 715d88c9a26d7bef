//! Holds writers back while the disk lags, and turns them away while it is full or failing. It also
//! keeps the memory of the notebooks.

use super::errand::Wait;
use super::notebook::Sheet;
use super::{Bell, Loan, lock};
use crate::disk::{Pace, Sizes};
use crate::store::space::{Budget, Halt, Progress};
use crate::store::stall::Stall;
use crossbeam_utils::CachePadded;
use nibble_layout::error::{Error, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Waker;

/// The memory for notes that are not written yet. Sifting them takes up to half as much again.
pub(super) fn capacity(sizes: &Sizes) -> usize {
    (sizes.memory as usize / 40).clamp(32 << 10, 96 << 20)
}

struct State {
    pace: Pace,
    /// Why no commit can be made, and why no space can be won back.
    fault: Option<Error>,
    trouble: Option<Error>,
    /// The bytes of the sheets that are in use, and of the large values that are not written yet.
    noted: usize,
    owed: usize,
    /// The longest write that waits for room within the limit.
    wanted: Option<usize>,
    waiters: Vec<(Option<usize>, Waker)>,
    /// How often the pace has been set.
    renewals: u64,
    stalls: u64,
    blank: Vec<Sheet>,
    /// For what a transaction notes beyond the capacity.
    excess: Loan,
}

enum Verdict {
    Pass,
    /// The disk must catch up,
    Lags,
    /// or space must be won back.
    Short,
    /// It does not fit, unless what has happened since the pace was set makes room.
    Hopeless,
    Refuse(Error),
}

pub(crate) struct Gate {
    /// Whether any write that fits a sheet may pass.
    is_open: CachePadded<AtomicBool>,
    sheet: usize,
    capacity: usize,
    state: CachePadded<Mutex<State>>,
    committer: Arc<Bell>,
}

impl State {
    /// What a write of `len` bytes needs of the limit: each is written to a log and to a run, and
    /// a merge needs room for a large one twice more.
    fn cost(&self, len: usize) -> i64 {
        (2 * (self.noted + self.owed) + 4 * len) as i64
    }

    #[cold]
    fn full(&self, len: usize) -> Error {
        let message = format!(
            "the disk is full: no room for {len} more bytes in the {} MiB that the data directory may have; delete keys, raise --disk, or free space",
            self.pace.limit >> 20
        );
        Error::new(ErrorKind::Full, message)
    }

    fn is_hopeless(&self, len: usize) -> bool {
        4 * len as i64 > self.pace.room + self.pace.reclaimable as i64
    }

    /// `len` is `None` for a delete.
    fn judge(&self, len: Option<usize>, capacity: usize) -> Verdict {
        let Pace { allowance, room, spare, reclaimable, is_overgrown, .. } = self.pace;
        let verdict = match len {
            _ if self.fault.is_some() => {
                return Verdict::Refuse(self.fault.clone().expect("there is one"));
            }
            Some(_) if is_overgrown => {
                let message = "the index of the keys on the disk has a quarter of the memory; delete keys, or raise --memory";
                return Verdict::Refuse(Error::new(ErrorKind::Full, message));
            }
            Some(len) if self.is_hopeless(len) => return Verdict::Hopeless,
            Some(len) if self.cost(len) > room || self.wanted.is_some() => Verdict::Short,
            None if self.cost(0) > room + spare && reclaimable > 0 && self.trouble.is_none() => {
                Verdict::Short
            }
            _ if (self.noted + self.owed) as u64 >= allowance => Verdict::Lags,
            _ if self.noted + self.owed >= capacity => return Verdict::Lags,
            _ => return Verdict::Pass,
        };
        self.trouble.clone().map_or(verdict, Verdict::Refuse)
    }
}

impl Gate {
    pub(super) fn new(capacity: usize, budget: &Arc<Budget>, committer: Arc<Bell>) -> Self {
        let (pace, fault, trouble, noted, owed, wanted, waiters, renewals, stalls, blank) =
            Default::default();
        let state = State {
            pace,
            fault,
            trouble,
            noted,
            owed,
            wanted,
            waiters,
            renewals,
            stalls,
            blank,
            excess: Loan::new(budget),
        };
        let sheet = 1 << (capacity / 64).clamp(1 << 10, 64 << 10).ilog2();
        Self {
            is_open: CachePadded::default(),
            sheet,
            capacity,
            state: Mutex::new(state).into(),
            committer,
        }
    }

    /// Whether a write of `len` bytes may pass, with no further look.
    #[inline(always)]
    pub fn is_open_for(&self, len: usize) -> bool {
        self.is_open.load(Relaxed) && len <= self.sheet
    }

    /// Lets through a write of `len` bytes, or with `None` a delete. It never waits.
    #[inline(always)]
    pub fn admit(&self, len: Option<usize>) -> Result<(), Stall> {
        if self.is_open_for(len.unwrap_or(0)) { Ok(()) } else { self.admit_slowly(len) }
    }

    #[inline(never)]
    fn admit_slowly(&self, len: Option<usize>) -> Result<(), Stall> {
        match lock(&self.state).judge(len, self.capacity) {
            Verdict::Pass => Ok(()),
            Verdict::Refuse(error) => Err(error.into()),
            Verdict::Lags | Verdict::Short | Verdict::Hopeless => Err(Stall::Disk(len)),
        }
    }

    /// Has the caller woken once the write that was not let through is worth another try.
    pub fn wait(&self, len: Option<usize>, progress: &mut Progress) -> Result<(), Halt> {
        self.change(|state| {
            // The next pace may have been worked out already.
            let is_fresh =
                state.renewals >= *Wait::of(progress).renewal.get_or_insert(state.renewals + 2);
            match state.judge(len, self.capacity) {
                Verdict::Pass => return Ok(()),
                Verdict::Refuse(error) => return Err(error.into()),
                Verdict::Short if state.cost(len.unwrap_or(0)) > state.pace.room => {
                    state.wanted = state.wanted.max(len)
                }
                Verdict::Hopeless if is_fresh => return Err(state.full(len.unwrap_or(0)).into()),
                Verdict::Short | Verdict::Lags | Verdict::Hopeless => {}
            }
            let waker = progress.waker();
            if !state.waiters.iter().any(|other| other.0 == len && other.1.will_wake(&waker)) {
                state.waiters.push((len, waker));
                state.stalls += 1;
            }
            self.committer.ring();
            Err(Halt::Parked)
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *lock(&self.state);
        let result = change(state);
        state.excess.resize(state.noted.saturating_sub(self.capacity) as u64 * 3 / 2);
        let is_open = state.cost(self.sheet) <= state.pace.room
            && matches!(state.judge(Some(self.sheet), self.capacity), Verdict::Pass);
        if self.is_open.load(Relaxed) != is_open {
            self.is_open.store(is_open, Relaxed);
        }
        result
    }

    fn is_pressing(&self, state: &State) -> bool {
        let queued = state.noted + state.owed;
        queued > 0
            && (2 * queued as u64 >= state.pace.allowance.min(self.capacity as u64)
                || !state.waiters.is_empty())
    }

    /// Whether the open commit should be cut before its time.
    pub(super) fn wants_cut(&self) -> bool {
        self.is_pressing(&lock(&self.state))
    }

    /// Whether a writer waits for room within the limit.
    pub(super) fn is_pressed(&self) -> bool {
        lock(&self.state).wanted.is_some()
    }

    /// Whether the store has been recovered, and its committer is at work.
    pub(super) fn has_begun(&self) -> bool {
        lock(&self.state).renewals > 0
    }

    pub(super) fn stalls(&self) -> u64 {
        lock(&self.state).stalls
    }

    /// An empty sheet with room for `len` bytes.
    #[cold]
    pub(super) fn take_sheet(&self, len: usize) -> Sheet {
        self.change(|state| {
            let sheet = state
                .blank
                .pop_if(|_| len <= self.sheet)
                .unwrap_or_else(|| Sheet::with_capacity(len.max(self.sheet)));
            state.noted += sheet.capacity();
            // The blank ones must not add to a long one.
            state.blank.truncate(self.capacity.saturating_sub(state.noted) / self.sheet);
            if self.is_pressing(state) {
                self.committer.ring();
            }
            sheet
        })
    }

    /// Takes note of a large value that must be written, in the place of one of `replaced` bytes.
    pub(super) fn owe(&self, len: usize, replaced: usize) {
        self.change(|state| {
            state.owed = state.owed + len - replaced;
            if self.is_pressing(state) {
                self.committer.ring();
            }
        });
    }

    fn recycle(&self, state: &mut State, sheets: Vec<Sheet>, pinned: usize) {
        state.owed -= pinned;
        for mut sheet in sheets {
            state.noted -= sheet.capacity();
            if sheet.capacity() == self.sheet
                && state.noted + (state.blank.len() + 1) * self.sheet <= self.capacity
            {
                sheet.clear();
                state.blank.push(sheet);
            }
        }
    }

    /// Takes back sheets, and `pinned` bytes of large values, that need not be written.
    pub(super) fn give_back(&self, sheets: Vec<Sheet>, pinned: usize) {
        self.change(|state| self.recycle(state, sheets, pinned));
    }

    /// The same for those that have been written, together with the terms that hold from now on.
    pub(super) fn renew(
        &self,
        (sheets, pinned): (Vec<Sheet>, usize),
        pace: Pace,
        [fault, trouble]: [Option<Error>; 2],
    ) {
        let waiters = self.change(|state| {
            self.recycle(state, sheets, pinned);
            (state.pace, state.fault, state.trouble) = (pace, fault, trouble);
            let is_stuck = state.fault.is_some() || state.trouble.is_some();
            let was_wanted = state.wanted.is_some();
            state.wanted = state
                .wanted
                .filter(|&len| state.cost(len) > pace.room && !state.is_hopeless(len) && !is_stuck);
            let is_over = was_wanted && state.wanted.is_none();
            let (waiters, renewals) = (std::mem::take(&mut state.waiters), state.renewals + 1);
            let has_news = |(len, _): &(_, _)| {
                is_over
                    || !matches!(state.judge(*len, self.capacity), Verdict::Lags | Verdict::Short)
            };
            let (woken, waiters): (Vec<_>, _) = waiters.into_iter().partition(has_news);
            (state.waiters, state.renewals) = (waiters, renewals);
            woken
        });
        waiters.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// Gives the blank sheets back to the allocator.
    pub(super) fn rest(&self) {
        lock(&self.state).blank = Vec::new();
    }
}
