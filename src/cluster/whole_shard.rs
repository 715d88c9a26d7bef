//! Lists, counts and deletes the keys of this node's shard, a bounded step at a time. Keys of slots that
//! the shard does not own are left out.
//!
//! A request has a position as its number. The reply is a value that starts with the next position, or 0.

use super::admission::{Admission, wait_for};
use super::forwarded::{Replies, Try};
use super::node::Cluster;
use crate::peer::{Blocked, Outcome};
use crate::store::{Batch, Halt, OpContext, Sink};
use nibble_dpr::Refusal;
use nibble_layout::error::{Error, Result};
use nibble_layout::read::Found;
use nibble_layout::record::Meta;
use nibble_layout::sink::{Slice, WithMeta};
use nibble_layout::wire::entries::{EntryPage, PageEntry};
use nibble_layout::wire::page::{self, Cursor};
use nibble_layout::wire::reply::{self, Answer};
use nibble_layout::wire::request::{Code, Request};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// A page of a scan ends at a position with this many zero bits, which leaves room in a cursor for the shard.
pub(super) const POSITION_SHIFT: u32 = 30;
/// A count or a clear does this much work for one request.
const STEP: Duration = Duration::from_millis(20);
/// A page of entries includes the values in memory that have up to this many bytes.
const MAX_INCLUDED: usize = 2 << 10;

/// Deletes keys a page at a time.
#[derive(Default)]
pub(super) struct Sweep {
    /// The position of the next page, unless that was the last.
    pub next: Option<u64>,
    /// The keys of the current page that are still there.
    keys: Vec<Vec<u8>>,
    context: OpContext,
}

impl Sweep {
    pub fn new(from: u64) -> Self {
        Self { next: Some(from), ..Self::default() }
    }

    /// Deletes the keys of one page that `selects` accepts. It succeeds at the end of that page.
    pub fn step(&mut self, cluster: &Cluster, selects: impl Fn(&[u8]) -> bool) -> Result<(), Halt> {
        if let Some(from) = self.next.filter(|_| self.keys.is_empty()) {
            let page = cluster.engine.scan(from.into(), &[], &mut self.context)?;
            self.context.finish(false);
            (self.keys, self.next) = (page.keys, page.next.map(u64::from));
        }
        self.keys.retain(|key| selects(key));
        let deletes: Vec<_> = self.keys.iter().map(|key| Request::new(Code::Delete, key)).collect();
        let mut bytes = Vec::new();
        let (mut batch, mut replies) = (Batch::new(&deletes), Replies::new(&mut bytes));
        let ran = if deletes.is_empty() {
            Ok(())
        } else {
            cluster.engine.run(&mut batch, &mut self.context, &mut replies)
        };
        let done = batch.done;
        self.keys.drain(..done);
        replies.first_error.map_or(ran, |error| Err(error.into()))
    }
}

impl Admission<'_> {
    fn admit_whole_shard(&self, epoch: u64, is_write: bool) -> Result<(), Blocked> {
        let slot = self.routes.own_slot.filter(|_| self.routes.epoch() == epoch);
        if !self.admits(
            slot.ok_or_else(|| wait_for("the nodes do not agree yet on the slots and primaries"))?
                .0,
            is_write,
        )? {
            return Err(self.explain(Refusal::NotOwner));
        }
        // The target may be serving the paused slots already.
        let is_paused = self.service.as_ref().is_some_and(|service| service.paused().is_some());
        if is_paused { Err(self.explain(Refusal::Moving)) } else { Ok(()) }
    }

    fn owns_key(&self, key: &[u8]) -> bool {
        self.routes.owns(self.slot_of(key))
    }
}

/// The state of one request, between its tries.
struct Task<'a> {
    request: &'a Request<'a>,
    began: Instant,
    sweep: Sweep,
    /// The entries so far, or the number of keys.
    entries: Vec<u8>,
    count: u64,
}

impl Cluster {
    /// Runs a scan, a count or a clear that has `len` bytes.
    pub(super) fn run_on_whole_shard(
        &self,
        (stamp, epoch): (u64, u64),
        (request, len): (&Request<'_>, usize),
        replies: &mut Replies<'_>,
    ) -> Result<Outcome> {
        let sweep = Sweep::new(request.number.unwrap_or(0));
        let mut task =
            Task { request, began: Instant::now(), sweep, entries: Vec::new(), count: 0 };
        self.serve_forwarded(stamp, |admission| {
            if let Err(blocked) = admission.admit_whole_shard(epoch, request.code.writes()) {
                admission.block(blocked);
                return Ok(Try { done: 0, halt: None });
            }
            let ran = match request.code {
                Code::Scan | Code::ScanEntries => task.scan(admission),
                Code::Count => task.count(admission),
                Code::Clear => task.clear(admission),
                _ => return Err(Error::protocol("a request is not about a whole shard")),
            };
            match ran {
                Ok(value) => replies.answer(Answer::Value(&value)),
                Err(Halt::Failed(error)) => replies.error(error),
                Err(halt) => return Ok(Try { done: 0, halt: Some(halt) }),
            }
            Ok(Try { done: len, halt: None })
        })
    }
}

impl Task<'_> {
    /// Runs a request on the store, and returns its encoded reply.
    fn ask(&mut self, cluster: &Cluster, request: Request<'_>) -> Result<Vec<u8>, Halt> {
        let mut bytes = Vec::new();
        let mut replies = Replies::new(&mut bytes);
        cluster.engine.run(&mut Batch::new(&[request]), &mut self.sweep.context, &mut replies)?;
        replies.first_error.map_or(Ok(bytes), |error| Err(error.into()))
    }

    fn next_page(&mut self, cluster: &Cluster, code: Code) -> Result<EntryPage, Halt> {
        let request = Request::new(code, self.request.key).number(self.sweep.next.unwrap_or(0));
        let bytes = self.ask(cluster, request)?;
        let Some(Ok(Answer::Value(value))) = reply::decode(&mut &bytes[..])? else {
            unreachable!("a page is a value")
        };
        let page = if code == Code::Scan {
            page::decode(value)?.into()
        } else {
            EntryPage::decode(value.into())?
        };
        self.sweep.next = page.next().map(u64::from);
        Ok(page)
    }

    /// The reply is an [`EntryPage`].
    fn scan(&mut self, admission: &Admission<'_>) -> Result<Vec<u8>, Halt> {
        let (cluster, code, from) =
            (admission.cluster, self.request.code, self.request.number.unwrap_or(0));
        let page = self.next_page(cluster, code)?;
        let end = self.sweep.next.map(|next| next >> POSITION_SHIFT << POSITION_SHIFT);
        // A page that is shorter than one step of a cursor is kept whole, and continued.
        let is_short = end.is_some_and(|end| end <= from);
        let is_listed =
            |key: &[u8]| is_short || end.is_none_or(|end| cluster.store.scan_position(key) < end);
        let mut value = Vec::new();
        for PageEntry { key, contents } in
            page.entries().filter(|it| admission.owns_key(it.key) && is_listed(it.key))
        {
            let (mapped, mut length) = (cluster.engine.mapped(), Slice { buffer: &mut [], len: 0 });
            let is_wanted = code == Code::ScanEntries && contents.is_none();
            let mut out = WithMeta { value: &mut value, meta: Meta::NONE };
            let is_read = is_wanted
                && mapped.read(key, &mut length) == Found::Hit
                && length.len <= MAX_INCLUDED
                && mapped.read(key, &mut out) == Found::Hit;
            let meta = out.meta;
            PageEntry { key, contents: contents.or(is_read.then_some((&value[..], meta))) }
                .encode(&mut self.entries);
        }
        if is_short {
            return Err(Halt::Unfinished);
        }
        Ok(EntryPage::new(end.map(Cursor::from), &self.entries).as_bytes().into())
    }

    /// The reply has the number of keys after the position.
    fn count(&mut self, admission: &Admission<'_>) -> Result<Vec<u8>, Halt> {
        let cluster = admission.cluster;
        if self.sweep.next == Some(0) && !cluster.published.has_foreign_keys.load(SeqCst) {
            let bytes = self.ask(cluster, Request::new(Code::Count, &[]))?;
            let Some(Ok(Answer::Integer(count))) = reply::decode(&mut &bytes[..])? else {
                unreachable!("a count is an integer")
            };
            (self.sweep.next, self.count) = (None, count as u64);
        } else {
            let page = self.next_page(cluster, Code::Scan)?;
            self.count +=
                page.entries().filter(|entry| admission.owns_key(entry.key)).count() as u64;
        }
        self.end_step()
    }

    fn clear(&mut self, admission: &Admission<'_>) -> Result<Vec<u8>, Halt> {
        self.sweep.step(admission.cluster, |key| admission.owns_key(key))?;
        self.end_step()
    }

    fn end_step(&self) -> Result<Vec<u8>, Halt> {
        if self.sweep.next.is_some() && self.began.elapsed() < STEP {
            return Err(Halt::Unfinished);
        }
        Ok([self.sweep.next.unwrap_or(0), self.count].map(u64::to_le_bytes).concat())
    }
}
