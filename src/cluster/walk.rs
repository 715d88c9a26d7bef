//! Scans, counts or clears the cluster, by asking one shard after the other.
//!
//! A cursor has 52 bits, so that it fits the numbers of JavaScript and Lua:
//!
//! ```text
//! | position in the shard, 34 bits | index of the shard, 10 bits | epoch, 8 bits |
//! ```

use super::admission::Admission;
use super::client::ClientSession;
use super::errors::unavailable;
use super::whole_shard::POSITION_SHIFT;
use crate::peer::{Blocked, Dialect, ForwardHeader, Purpose};
use crate::replication::{Destination, Ticket};
use crate::store::Halt;
use nibble_dpr::ShardId;
use nibble_layout::error::Error;
use nibble_layout::wire::Reader;
use nibble_layout::wire::entries::EntryPage;
use nibble_layout::wire::reply::{self, Answer};
use nibble_layout::wire::request::{Code, Request};
use std::task::Waker;

const CURSOR_BITS: u32 = 52;
const EPOCH_MASK: u64 = 255;

/// Some keys of a scan.
pub(crate) struct Page {
    /// Its own cursor is that of one shard.
    pub entries: EntryPage,
    /// The cursor of the next page, or 0 after the last.
    pub next: u64,
}

pub(crate) struct Walk {
    /// Whether only this node's shard counts.
    is_own_shard: bool,
    /// The low bits of the epoch in which the position is valid, once the walk has begun.
    epoch: Option<u64>,
    index: usize,
    position: u64,
    ticket: Option<Ticket>,
    count: u64,
    /// The highest commit of a clear.
    pub commit: u64,
}

impl Walk {
    /// Starts at `cursor`, which is 0 for the beginning.
    pub fn new(cursor: u64, is_own_shard: bool) -> Self {
        let is_past_end = cursor >> CURSOR_BITS != 0;
        Self {
            is_own_shard,
            epoch: (cursor != 0 && !is_past_end).then_some(cursor & EPOCH_MASK),
            index: if is_past_end { usize::MAX } else { (cursor >> 8 & 1023) as usize },
            position: cursor >> 18 << POSITION_SHIFT,
            ticket: None,
            count: 0,
            commit: 0,
        }
    }

    /// Starts at a random place.
    pub fn anywhere(admission: &Admission<'_>, is_own_shard: bool) -> Self {
        let mut walk = Self::new(0, is_own_shard);
        walk.index = rand::random_range(0..walk.shards(admission).len().max(1));
        walk.position = rand::random::<u64>() >> POSITION_SHIFT << POSITION_SHIFT;
        walk
    }

    fn shards<'a>(&self, admission: &'a Admission<'_>) -> &'a [ShardId] {
        match self.is_own_shard {
            true if admission.routes.own_slot.is_some() => admission.routes.shard.as_slice(),
            true => &[],
            false => &admission.routes.owners,
        }
    }

    fn is_outdated(&self, admission: &Admission<'_>) -> bool {
        self.epoch.is_some_and(|epoch| epoch != admission.routes.epoch() & EPOCH_MASK)
    }

    /// Sends the request for the current position, unless the walk has ended.
    fn send(
        &mut self,
        admission: &Admission<'_>,
        client: &mut ClientSession,
        request: Request<'_>,
    ) -> Result<Option<Ticket>, Blocked> {
        admission.membership()?;
        if request.code.writes() {
            client.check(admission)?;
        }
        let Some(&shard) = self.shards(admission).get(self.index) else { return Ok(None) };
        // A client takes a refusal of the page past the end to mean that the daemon is of release 1.0.
        admission.membership_of_stores()?;
        let destination = admission.stamp_for(admission.primary_of(shard)?, 1)?;
        let (epoch, mut body) = (admission.routes.epoch(), Vec::new());
        request.number(self.position).encode(&mut body);
        self.epoch = Some(epoch & EPOCH_MASK);
        let header =
            ForwardHeader { purpose: Purpose::Shard(epoch), ..ForwardHeader::new(Dialect::Native) };
        Ok(Some(destination.forward(header, body, None)))
    }

    /// Gets the reply for the current position, and moves on. Returns `None` if the walk has ended.
    fn step(
        &mut self,
        admission: &Admission<'_>,
        (client, waker): (&mut ClientSession, Waker),
        request: Request<'_>,
    ) -> Result<Option<Vec<u8>>, Halt> {
        let ticket = self
            .ticket
            .take()
            .map_or_else(|| self.send(admission, client, request), |ticket| Ok(Some(ticket)));
        let Some(ticket) =
            ticket.map_err(|blocked| client.wait(admission, blocked, waker.clone()))?
        else {
            return Ok(None);
        };
        let Some(result) = ticket.poll(waker.clone()) else {
            self.ticket = Some(ticket);
            return Err(Halt::Parked);
        };
        if let Some(front) = admission.cluster.front.as_ref().filter(|_| request.code.writes()) {
            front.invalidate_all();
        }
        let outcome = match admission.accept(&result.outcome) {
            Some(outcome) if outcome.done > 0 => outcome,
            None if request.code.writes() => return Err(Admission::lost_reply().error.into()),
            other => {
                let blocked = other.and_then(|it| it.blocked).unwrap_or_else(Admission::lost_reply);
                return Err(client.wait(admission, blocked, waker));
            }
        };
        client.note_progress();
        self.commit = self.commit.max(outcome.commit);
        let unexpected = || Error::protocol("a shard's reply does not suit the request");
        let Answer::Value(value) =
            reply::decode(&mut &result.bytes[..])?.ok_or_else(unexpected)??
        else {
            return Err(unexpected().into());
        };
        self.position = Reader(value).u64().ok_or_else(unexpected)?;
        self.index += usize::from(self.position == 0);
        Ok(Some(value.into()))
    }

    /// The next page of keys that start with `prefix`. `code` says whether short values come with them.
    pub fn page(
        &mut self,
        admission: &Admission<'_>,
        client: (&mut ClientSession, Waker),
        (code, prefix): (Code, &[u8]),
    ) -> Result<Page, Halt> {
        if self.ticket.is_none() && self.is_outdated(admission) {
            return Err(unavailable(
                "slots have moved or a primary has changed during the scan; start it again",
            )
            .into());
        }
        let Some(value) = self.step(admission, client, Request::new(code, prefix))? else {
            return Ok(Page { entries: EntryPage::new(None, &[]), next: 0 });
        };
        let has_ended = self.index >= self.shards(admission).len() && !self.is_outdated(admission);
        let cursor = self.position >> POSITION_SHIFT << 18
            | (self.index as u64) << 8
            | self.epoch.unwrap_or(0);
        Ok(Page { entries: EntryPage::decode(value)?, next: if has_ended { 0 } else { cursor } })
    }

    /// Runs a count or a clear to its end, and returns the count. It starts over if the epoch changes.
    pub fn total(
        &mut self,
        admission: &Admission<'_>,
        (client, waker): (&mut ClientSession, Waker),
        code: Code,
    ) -> Result<u64, Halt> {
        loop {
            if self.ticket.is_none() && self.is_outdated(admission) {
                *self = Self { commit: self.commit, ..Self::new(0, self.is_own_shard) };
            }
            let has_begun = self.epoch.is_some();
            match self.step(admission, (client, waker.clone()), Request::new(code, &[])) {
                Ok(Some(value)) => self.count += Reader(&value[8..]).u64().unwrap_or(0),
                Ok(None) => return Ok(self.count),
                Err(Halt::Failed(error)) if code.writes() && has_begun => {
                    return Err(error.with_unknown_outcome().into());
                }
                Err(halt) => return Err(halt),
            }
        }
    }
}
