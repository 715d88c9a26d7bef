//! Answers the pings and the forwarded requests of a replica. A daemon that is a replica itself passes
//! both on to its own primary.

use super::pinger;
use super::plan::MAX_DEPTH;
use super::queue::{Destination, MAX_BATCH_BYTES, MAX_BATCH_REQUESTS, RemoteSession, Ticket};
use super::upstream::{SILENCE, Upstream};
use crate::peer::{ForwardHeader, Link, Outcome, PeerMessage, Received};
use crate::store::{Charge, Engine, Halt, OpContext, Term};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::feed::{Message, Position};
use nibble_layout::limits::MAX_VALUE_LEN;
use std::collections::BTreeMap;

/// The longest forwarded request: a compare-and-swap of two values of the largest size.
const MAX_REQUEST: u64 = 2 * MAX_VALUE_LEN as u64 + (1 << 20);

/// Runs forwarded requests on a primary. Each link has one, which keeps the sessions of its clients.
pub(crate) trait Runner {
    /// Runs the requests in `body`, and gives their replies to `reply` in pieces. An error ends the link.
    fn run(
        &mut self,
        header: ForwardHeader,
        body: &[u8],
        reply: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Outcome>;
}

fn unavailable(error: Error) -> Error {
    Error::new(ErrorKind::Unavailable, error.to_string())
}

/// Forwarded requests of one client.
struct Incoming {
    header: ForwardHeader,
    body: Vec<u8>,
    /// What pays for a large body, or why it is being skipped.
    charge: Result<Option<Charge>>,
}

pub(super) struct Requests<'a> {
    engine: &'a Engine,
    upstream: Option<&'a Upstream>,
    runner: Box<dyn Runner>,
    /// On a replica, the link on which pings go on, with its connection.
    ping_link: Option<(u64, Link)>,
    /// On a replica, the sessions that have been passed on, by the ids that they came with.
    sessions: BTreeMap<u64, RemoteSession>,
}

impl<'a> Requests<'a> {
    pub fn new(
        engine: &'a Engine,
        upstream: Option<&'a Upstream>,
        runner: Box<dyn Runner>,
    ) -> Self {
        Self { engine, upstream, runner, ping_link: None, sessions: BTreeMap::new() }
    }

    /// The primary, if this daemon is a replica now.
    fn upstream(&self) -> Option<&'a Upstream> {
        self.upstream.filter(|_| self.engine.feed().is_replica())
    }

    /// A ping that has gone too far ends the connection of the replica that sent it. So replicas that
    /// follow each other are told so, even if the paths that they know are out of date.
    pub fn answer_ping(&mut self, link: &mut Link, hurry: bool, hops: u8) -> Result<()> {
        let position = match self.upstream() {
            Some(_) if usize::from(hops) >= MAX_DEPTH => Err(Error::new(
                ErrorKind::Limit,
                "the replicas follow each other in a loop, or in a chain of more than 16",
            )),
            Some(upstream) => self.pass_ping_on(upstream, (hurry, hops + 1)),
            None => Ok(self.engine.feed().barrier(hurry).head),
        };
        match position {
            Ok(position) => PeerMessage::Pong(position).encode(&mut link.out),
            Err(error) if error.kind() == ErrorKind::Limit => {
                Message::Error(error).encode(&mut link.out)
            }
            Err(error) => Message::Error(unavailable(error)).encode(&mut link.out),
        }
        link.flush()
    }

    fn pass_ping_on(&mut self, upstream: &Upstream, how: (bool, u8)) -> Result<Position> {
        let connection = upstream.streaming_connection()?;
        let mut link = match self.ping_link.take().filter(|(of, _)| *of == connection) {
            Some((_, link)) => link,
            // The replica that has asked must get an answer before it gives up on this daemon.
            // A primary with no memory for this link refuses with `Limit`, which must not pass for a loop.
            None => upstream.open_link(connection, SILENCE / 2).map_err(unavailable)?,
        };
        let answer = pinger::ping(&mut link, how, Position::default())?;
        self.ping_link = Some((connection, link));
        answer
    }

    /// Receives the rest of a batch that begins with `first`, runs it, and sends the replies.
    pub fn answer_batch(&mut self, link: &mut Link, first: ForwardHeader) -> Result<()> {
        let batch = self.receive_batch(link, first)?;
        match self.upstream() {
            Some(upstream) => self.pass_batch_on(upstream, link, batch)?,
            None => {
                for Incoming { header, body, charge } in batch {
                    let outcome = match charge {
                        Ok(_charge) => {
                            self.runner.run(header, &body, &mut |piece| link.queue_data(piece))?
                        }
                        Err(error) => Outcome::Refused(error),
                    };
                    PeerMessage::ReplyEnd(outcome).encode(&mut link.out);
                }
            }
        }
        // No node of a cluster waits for this position.
        let is_shard = self.engine.mapped().is_shard();
        link.send(&PeerMessage::Pong(if is_shard {
            Position::default()
        } else {
            self.engine.feed().barrier(true).head
        }))
    }

    /// The whole batch is read before any reply is written, so the two sides never both wait to write.
    fn receive_batch(&self, link: &mut Link, first: ForwardHeader) -> Result<Vec<Incoming>> {
        let (mut batch, mut next, mut total) = (Vec::new(), Some(first), 0u64);
        while let Some(header) = next {
            total = total.saturating_add(header.len);
            if total > if batch.is_empty() { MAX_REQUEST } else { MAX_BATCH_BYTES as u64 }
                || batch.len() == MAX_BATCH_REQUESTS
            {
                return Err(Error::protocol("a batch of forwarded requests is beyond the limits"));
            }
            let (len, mut received) = (header.len as usize, 0);
            let charge = |context: &mut OpContext| self.engine.charge(len, Term::Request, context);
            let charge =
                (len > MAX_BATCH_BYTES).then(|| OpContext::default().block_on(charge)).transpose();
            let mut body = Vec::with_capacity(if charge.is_ok() { len } else { 0 });
            next = loop {
                match link.receive()? {
                    Received::Peer(PeerMessage::Data(piece)) if piece.len() <= len - received => {
                        received += piece.len();
                        body.extend_from_slice(if charge.is_ok() { piece } else { &[] });
                    }
                    Received::Peer(PeerMessage::Forward(next)) if received == len => {
                        break Some(next);
                    }
                    Received::Peer(PeerMessage::BatchEnd) if received == len => break None,
                    _ => {
                        return Err(Error::protocol(
                            "a forwarded request does not have the length that it declared",
                        ));
                    }
                }
            };
            batch.push(Incoming { header, body, charge });
        }
        Ok(batch)
    }

    fn pass_batch_on(
        &mut self,
        upstream: &Upstream,
        link: &mut Link,
        batch: Vec<Incoming>,
    ) -> Result<()> {
        let tickets: Vec<Result<Ticket>> = batch
            .into_iter()
            .map(|Incoming { mut header, body, charge }| {
                let (id, charge) = (header.session, charge?);
                if id != 0 {
                    // A session that this link has not seen gets a new id, which the primary does not know.
                    let mut session =
                        self.sessions.remove(&id).unwrap_or_else(|| upstream.new_session());
                    header = session.next(header);
                    if header.keeps {
                        self.sessions.insert(id, session);
                    }
                }
                Ok(upstream.forward(header, body, charge))
            })
            .collect();
        for ticket in tickets {
            let wait = |ticket: Ticket| {
                OpContext::default()
                    .block_on(|context| ticket.poll(context.waker()).ok_or(Halt::Parked))
            };
            let outcome = match ticket.and_then(wait) {
                Ok(result) if matches!(result.outcome, Outcome::Ran { .. }) => {
                    link.queue_data(&result.bytes).map(|()| result.outcome)?
                }
                Ok(result) => result.outcome,
                Err(error) => Outcome::Refused(error),
            };
            PeerMessage::ReplyEnd(outcome).encode(&mut link.out);
        }
        Ok(())
    }
}
