//! Has the primary run the writes of a replica's native client. Those that follow each other in a chunk
//! go together, and the connection waits for them before it runs anything later.

use super::outbox::Outbox;
use crate::peer::{Dialect, ForwardHeader, Outcome};
use crate::replication::{Destination, Ticket, Upstream};
use crate::store::{Charge, Engine, Halt, OpContext, Sink, Term};
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{self, Decoded, MAX_FRONT, Request};

/// Whether a request goes to the primary. A read-only client's writes are refused on the replica.
pub(super) fn is_forwarded(request: &Request<'_>, context: &OpContext) -> bool {
    request.code.is_forwarded() && !(request.code.writes() && context.denial.is_some())
}

/// The requests at the start of a chunk.
pub(super) enum Leading {
    /// This many run on the replica.
    Local(usize),
    /// This many bytes go to the primary.
    Forwarded(usize),
}

impl Leading {
    /// Looks at no more than `most` requests that run on the replica.
    pub fn of(chunk: &[u8], most: usize, context: &OpContext) -> Result<Self> {
        let (mut rest, mut local, mut forwarded) = (chunk, 0, 0);
        while !rest.is_empty() && local < most {
            match request::decode(&mut rest)? {
                Decoded::Whole(request) if is_forwarded(&request, context) => match local {
                    0 => forwarded = chunk.len() - rest.len(),
                    _ => break,
                },
                _ if forwarded > 0 => break,
                _ => local += 1,
            }
        }
        Ok(if forwarded > 0 { Self::Forwarded(forwarded) } else { Self::Local(local) })
    }
}

/// Requests that have gone to the primary.
pub(super) struct ForwardedRequests(Ticket);

impl ForwardedRequests {
    /// Sends encoded requests.
    pub fn begin(
        upstream: &Upstream,
        body: Vec<u8>,
        charge: Option<Charge>,
        context: &OpContext,
    ) -> Self {
        let header = ForwardHeader {
            follows_failure: context.failed,
            ..ForwardHeader::new(Dialect::Native)
        };
        Self(upstream.forward(header, body, charge))
    }

    /// Sends a request that was too long for a chunk. That needs memory for a copy.
    pub fn begin_long(
        upstream: &Upstream,
        engine: &Engine,
        request: &Request<'_>,
        context: &mut OpContext,
    ) -> Result<Self, Halt> {
        let len = MAX_FRONT + request.body_len();
        let charge = engine.charge(len, Term::Request, context)?;
        let mut body = Vec::with_capacity(len);
        request.encode(&mut body);
        context.release();
        Ok(Self::begin(upstream, body, Some(charge), context))
    }

    /// Puts the replies into `outbox` if they have come, and returns the commit of the last write. An
    /// error ends the connection, which is how a client learns that an outcome is unknown.
    pub fn finish(&self, outbox: &mut Outbox, context: &mut OpContext) -> Result<Option<Commit>> {
        let Some(result) = self.0.poll(context.waker()) else { return Ok(None) };
        match result.outcome {
            Outcome::Ran { has_failed, commit } => {
                outbox.add_encoded(&result.bytes);
                context.failed = has_failed;
                Ok(Some(commit.into()))
            }
            Outcome::Refused(error) => {
                let mut rest = &result.bytes[..];
                while !rest.is_empty()
                    && let Decoded::Whole(request) = request::decode(&mut rest)?
                {
                    if request.chained && context.failed {
                        outbox.answer(Answer::Skipped)
                    } else {
                        outbox.error(error.clone())
                    }
                    context.failed = true;
                }
                Ok(Some(Commit::NONE))
            }
            Outcome::Shard(_) | Outcome::SessionLost | Outcome::Unknown => Err(Error::new(
                ErrorKind::Unavailable,
                "the outcome of its forwarded write is unknown",
            )),
        }
    }
}
