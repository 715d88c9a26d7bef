//! Has the primary run the memcached requests that a replica cannot: writes, and retrievals that change
//! an expiry or ask for a CAS token. Writes that follow each other go together.

use super::parse::{Action, Request};
use crate::peer::{Dialect, ForwardHeader, Outcome};
use crate::replication::Upstream;
use crate::serve::net::{Forwarding, RequestContext, UNKNOWN_OUTCOME};
use crate::store::Halt;
use nibble_layout::error::Error;

/// The most bytes of the later requests that go with a write.
pub(super) const MAX_FOLLOWING_BYTES: usize = 64 << 10;

/// Requests that have gone to the primary.
pub(super) struct ForwardedRequests {
    forwarding: Result<Forwarding, Error>,
    /// The bytes of the first request, and whether it has a reply.
    first: (usize, bool),
    /// The bytes of all requests, and how many of them have a reply.
    all: (usize, usize),
}

pub(super) fn writes(request: &Request<'_>) -> bool {
    use Action::*;
    matches!(
        request.action,
        Store { .. } | Increment(_) | Decrement(_) | Touch(_) | Delete | Flush(_)
    )
}

impl ForwardedRequests {
    /// Sends the first of `requests`, which start `input`, unless the replica runs it itself.
    pub fn begin(
        upstream: &Upstream,
        input: &[u8],
        requests: &[Request<'_>],
        context: &mut RequestContext<'_>,
    ) -> Result<Option<Self>, Halt> {
        let first = match requests[0] {
            _ if context.session.is_read_only() => return Ok(None),
            Request { action: Action::Get(retrieval), .. }
                if retrieval.with_token || retrieval.touch.is_some() =>
            {
                (memchr::memchr(b'\n', input).expect("the line is whole") + 1, true)
            }
            request if writes(&request) => (request.len, !request.is_quiet),
            _ => return Ok(None),
        };
        let mut all = (first.0, usize::from(first.1));
        for later in requests[1..].iter().take_while(|later| writes(&requests[0]) && writes(later))
        {
            if all.0 + later.len - first.0 > MAX_FOLLOWING_BYTES {
                break;
            }
            all = (all.0 + later.len, all.1 + usize::from(!later.is_quiet));
        }
        let begun = Forwarding::begin(upstream, context, all.0, |body| {
            body.extend_from_slice(&input[..all.0]);
            ForwardHeader::new(Dialect::Memcached)
        });
        let forwarding = match begun {
            Ok(forwarding) => Ok(forwarding),
            Err(Halt::Failed(error)) => Err(error),
            Err(halt) => return Err(halt),
        };
        Ok(Some(Self { forwarding, first, all }))
    }

    /// Writes the replies, once the primary has answered and the replica has applied the writes. Returns
    /// how many bytes of the input are done, and any error that the caller must still write.
    pub fn finish(
        &mut self,
        context: &mut RequestContext<'_>,
    ) -> Result<(usize, Option<Error>), Halt> {
        let outcome = match &mut self.forwarding {
            Ok(forwarding) => forwarding.finish(context, 0)?,
            Err(error) => Outcome::Refused(error.clone()),
        };
        match outcome {
            Outcome::Ran { .. } => {}
            // The later requests get their own tries.
            Outcome::Refused(error) => return Ok((self.first.0, self.first.1.then_some(error))),
            Outcome::Shard(_) | Outcome::SessionLost | Outcome::Unknown => {
                let errors = format!("SERVER_ERROR {UNKNOWN_OUTCOME}\r\n").repeat(self.all.1);
                context.session.with_quota(|_| context.out.add(errors.as_bytes()))?;
            }
        }
        Ok((self.all.0, None))
    }
}
