//! Heads: the open segments to which records are appended.
//!
//! A core has its own head where the budget allows. Threads migrate and cores may share, so room is
//! taken atomically. A writer stays pinned until its record is complete and in the index, and a
//! sealed segment is left alone until that epoch has passed.

use super::{Logs, Spare};
use crate::pool::Transaction;
use crate::store::space::{Halt, Need, Progress};
use nibble_compactor::{Origin, SegmentId, State};
use nibble_layout::Offset;
use nibble_numa::{CoreId, SocketId};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Mutex, MutexGuard};

const CLOSED: u64 = u32::MAX as u64;
/// How many bytes ahead of an append its segment is prefetched.
const APPEND_PREFETCH: usize = 1024;

/// The number of a head, across all sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HeadId(pub(super) usize);

/// One head.
pub(crate) struct Head {
    /// `segment << 32 | bytes used`, or `CLOSED`.
    tip: AtomicU64,
    /// Held while the head changes its segment. Heads are locked in the order of their numbers.
    /// In a pool it is held for appending too, so that a transaction's records lie together.
    turning: Mutex<Transaction>,
    pub socket: SocketId,
}

fn split(tip: u64) -> Option<(SegmentId, usize)> {
    (tip != CLOSED).then_some((SegmentId((tip >> 32) as usize), tip as u32 as usize))
}

impl Head {
    pub(super) fn new(socket: SocketId) -> Self {
        Self { tip: AtomicU64::new(CLOSED), turning: Mutex::default(), socket }
    }

    /// The open segment, and how much of it is used.
    pub fn tip(&self) -> Option<(SegmentId, usize)> {
        split(self.tip.load(Acquire))
    }

    pub fn turn(&self) -> MutexGuard<'_, Transaction> {
        self.turning.lock().expect("no holder panics")
    }
}

impl Logs {
    #[inline(always)]
    pub fn head(&self, id: HeadId) -> &Head {
        &self.heads[id.0]
    }

    #[inline(always)]
    pub fn head_of(&self, core: CoreId) -> HeadId {
        self.head_of_core.get(core.0).copied().unwrap_or(HeadId(0))
    }

    /// The socket of a head, and its number there.
    pub fn place_of(&self, head: HeadId) -> (SocketId, usize) {
        let socket = self.head(head).socket;
        (socket, head.0 - self.sockets[socket.0].first_head)
    }

    /// The heads for the writers of `socket`.
    pub fn writers_of(&self, socket: SocketId) -> impl Iterator<Item = HeadId> + use<> {
        (self.sockets[socket.0].first_head..self.survivors_of(socket).0).map(HeadId)
    }

    /// A head of `socket` for a writer on `core`, wherever that is.
    pub fn head_on(&self, socket: SocketId, core: CoreId) -> HeadId {
        HeadId(self.sockets[socket.0].first_head + core.0 % self.plan.heads[socket.0])
    }

    /// The head that only the compactor of `socket` writes to.
    pub fn survivors_of(&self, socket: SocketId) -> HeadId {
        HeadId(self.sockets[socket.0].first_head + self.plan.heads[socket.0])
    }

    /// Takes `span` bytes of the head's segment. The caller is pinned, and must write a record there.
    #[inline(always)]
    pub fn allocate(&self, head: HeadId, span: usize) -> Option<Offset> {
        let advance =
            |tip: u64| (tip as u32 as usize + span <= self.plan.segment).then(|| tip + span as u64);
        // Pairs with the release in `replace`.
        let tip = self.head(head).tip.fetch_update(Acquire, Acquire, advance).ok()?;
        Some(self.plan.start_of(SegmentId((tip >> 32) as usize)) + tip as u32 as usize)
    }

    /// Prefetches for the appends that follow one of `span` bytes at `at`. Each takes a lock, which
    /// waits for the stores of the one before it.
    #[inline(always)]
    pub fn prefetch_appends(&self, at: Offset, span: usize) {
        self.memory.image().log().prefetch_rest(at + APPEND_PREFETCH, span);
    }

    /// Takes room for all the records or for none, in what is left of the head's segment and then
    /// in `spare` ones. If those are too few, it says how many it needs. The caller is pinned, and
    /// in a pool it holds the head.
    pub fn allocate_across(
        &self,
        id: HeadId,
        spans: &[usize],
        spare: &mut Spare,
    ) -> Result<Vec<Offset>, usize> {
        let (head, first) = (self.head(id), self.plan.first_record);
        let _turning = self.memory.log().map(|_| head.turn());
        // Meanwhile, others find the head closed, and wait for their turn.
        let old = head.tip.swap(CLOSED, AcqRel);
        let mut ends = vec![split(old).map_or(self.plan.segment, |(_, used)| used)];
        let mut place = |&span: &usize| {
            if ends[ends.len() - 1] + span > self.plan.segment {
                ends.push(first);
            }
            let nth = ends.len() - 1;
            ends[nth] += span;
            (nth, ends[nth] - span)
        };
        let places: Vec<_> = spans.iter().map(&mut place).collect();
        let Some(fresh) = spare.take(ends.len() - 1) else {
            head.tip.store(old, Release);
            return Err(ends.len() - 1);
        };
        fresh.iter().for_each(|&id| self.usage(id).open(Origin::Writers, self.epochs.now()));
        let segments: Vec<_> =
            [split(old).map(|(id, _)| id)].into_iter().chain(fresh.into_iter().map(Some)).collect();
        for (nth, (segment, end)) in segments.iter().zip(&ends).enumerate() {
            match segment {
                Some(last) if nth + 1 == ends.len() => {
                    head.tip.store((last.0 << 32 | end) as u64, Release)
                }
                Some(full) => self.usage(*full).seal(first..*end, 0, self.epochs.now()),
                None => {}
            }
        }
        self.budget.wake_compactor(head.socket.0);
        self.budget.wake_waiters();
        let offset = |(nth, at): (usize, usize)| {
            self.plan.start_of(segments[nth].expect("it had room")) + at
        };
        Ok(places.into_iter().map(offset).collect())
    }

    /// The bytes left in the head's segment.
    pub fn room_in(&self, head: HeadId) -> usize {
        self.head(head).tip().map_or(0, |(_, used)| self.plan.segment - used)
    }

    /// A writers' head with room for `span` bytes, on the socket nearest to that of `own`. Each head
    /// starts its search elsewhere, so that the writers of a full store do not all append to one.
    pub fn head_with_room(&self, own: HeadId, span: usize) -> Option<HeadId> {
        let (socket, nth) = self.place_of(own);
        let heads = |socket: SocketId| {
            (nth..nth + self.plan.heads[socket.0]).map(move |nth| self.head_on(socket, CoreId(nth)))
        };
        let nearest = self.plan.sites[socket.0].nearest.iter().copied();
        nearest.flat_map(heads).find(|&head| self.room_in(head) >= span)
    }

    /// Finds room for a record of `span` bytes: in a new segment for `id`, or else in another head.
    /// Returns `None` if a pool has the room, but not in one piece.
    pub fn refill(
        &self,
        id: HeadId,
        span: usize,
        progress: &mut Progress,
    ) -> Result<Option<HeadId>, Halt> {
        let head = self.head(id);
        let need = Need { bytes: self.plan.segment as u64, record: Some(span) };
        progress.obtain(&self.budget, need, |charge| {
            let _turning = head.turn();
            if self.room_in(id) >= span {
                return Ok(Some(Some(id)));
            } else if !charge(need.bytes) {
                return Ok(self.head_with_room(id, span).map(Some));
            }
            let Some((segment, resident)) = self.take_segment(head.socket) else {
                self.budget.release(need.bytes);
                return Ok(Some(self.head_with_room(id, span)));
            };
            if !resident {
                self.commit_segment(segment).inspect_err(|_| self.return_segment(segment))?;
            }
            self.open(head, segment, Origin::Writers);
            self.budget.wake_compactor(head.socket.0);
            self.budget.wake_waiters();
            Ok(Some(Some(id)))
        })
    }

    /// Gives the survivors of `socket` a new segment.
    pub fn refill_survivors(&self, socket: SocketId, segment: SegmentId) {
        let head = self.head(self.survivors_of(socket));
        let _turning = head.turn();
        self.open(head, segment, Origin::Survivors);
    }

    fn open(&self, head: &Head, segment: SegmentId, origin: Origin) {
        self.usage(segment).open(origin, self.epochs.now());
        self.replace(head, (segment.0 << 32 | self.plan.first_record) as u64, false);
    }

    /// Has a head that is closed go on with a sealed segment.
    pub(super) fn reopen(&self, id: HeadId, segment: SegmentId) {
        let _turning = self.head(id).turn();
        self.usage(segment).reopen(self.plan.first_record);
        self.replace(self.head(id), (segment.0 << 32 | self.usage(segment).end()) as u64, false);
    }

    /// Seals the head's segment before it is full. If `early`, the rest of it counts as dead.
    pub fn close(&self, id: HeadId, early: bool) {
        let head = self.head(id);
        let _turning = head.turn();
        self.replace(head, CLOSED, early);
    }

    /// Hands the survivors' segment to writers: the last room of a store that is almost full.
    pub fn donate_survivors(&self, socket: SocketId) {
        let writers = self.writers_of(socket).min_by_key(|&head| self.room_in(head));
        let (to, from) = (
            self.head(writers.expect("a socket has a head")),
            self.head(self.survivors_of(socket)),
        );
        let _turning = (to.turn(), from.turn());
        self.replace(to, from.tip.swap(CLOSED, AcqRel), false);
        self.budget.wake_waiters();
    }

    /// Sets the tip and seals the old segment. The caller holds `turning`.
    fn replace(&self, head: &Head, tip: u64, early: bool) {
        if let Some((segment, used)) = split(head.tip.swap(tip, AcqRel)) {
            let unused = if early { self.plan.segment - used } else { 0 };
            self.usage(segment).seal(self.plan.first_record..used, unused, self.epochs.now());
        }
    }

    /// Counts every record as dead. The whole index must be frozen.
    pub fn kill_all(&self) {
        let _turning: Vec<_> = self.heads.iter().map(|head| head.turn()).collect();
        self.clear_pools();
        let segments = self.plan.sockets().flat_map(|socket| self.segments_of(socket));
        let closed = |usage: &&nibble_compactor::Usage| {
            matches!(usage.state(), State::Sealed | State::Victim)
        };
        segments
            .map(|segment| self.usage(segment))
            .filter(closed)
            .for_each(|usage| usage.kill_all(None));
        for (segment, used) in self.heads.iter().filter_map(|head| head.tip()) {
            self.usage(segment).kill_all(Some(used - self.plan.first_record));
        }
        self.disown_extents();
    }
}

#[cfg(test)]
mod tests {
    use crate::{Options, Store};
    use nibble_compactor::State;
    use nibble_layout::record::{Header, Meta, Record};
    use std::time::Duration;

    #[test]
    fn a_segment_stays_while_a_writer_is_between_append_and_publish() {
        let tuning = "segment=4096,columns=3,topology=numa:1 pu:1".parse().unwrap();
        let store = Store::open(Options::new().memory(1 << 20).tuning(tuning)).unwrap();
        let (logs, header) = (&store.engine.logs, Header::inline(1, 0, Meta::NONE));
        store.put("opens the head", "").and_then(|()| store.delete("opens the head")).unwrap();
        let guard = logs.epochs.pin();
        let at = logs.allocate(logs.head_of(logs.epochs.read_clock().1), header.size()).unwrap();
        let usage = logs.usage(logs.plan.segment_of(at));

        // The rest of the segment dies, and then room gets short.
        let churn = || {
            (0..20).for_each(|_| {
                assert!(store.put("k", [0; 400]).and_then(|()| store.delete("k")).unwrap())
            });
            let keys = (0u32..).take_while(|_| logs.budget.available() >= logs.plan.low_water());
            keys.for_each(|key| store.put(key.to_le_bytes(), [0; 400]).unwrap());
        };
        std::thread::scope(|scope| scope.spawn(churn).join().unwrap());
        std::thread::sleep(Duration::from_millis(600));
        assert_eq!((usage.state(), usage.live()), (State::Sealed, header.size()));

        // SAFETY: the head gave us these bytes.
        unsafe { Record { at, header }.write_front(logs.memory.image().log(), b"k") };
        usage.add_dead(header.size() as i64);
        drop(guard);
        let freed = |_| {
            std::thread::sleep(Duration::from_millis(10));
            usage.state() == State::Free
        };
        assert!((0..6000).any(freed));
    }
}
