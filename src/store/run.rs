//! Runs batches of requests: in stages, under one epoch, and without ever waiting.

use super::Engine;
use super::entry::{Entry, Stall};
use super::log::{Draft, HeadId};
use super::ops::{Attempt, Sink};
use super::space::{Halt, Progress};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::hash::Hash;
use nibble_layout::limits::{self, MAX_VALUE_LEN};
use nibble_layout::stages::Stages;
use nibble_layout::wire::page;
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{Code, Request};

/// Requests, and how many of them have had their reply.
pub(crate) struct Batch<'a> {
    pub requests: &'a [Request<'a>],
    pub done: usize,
    /// A draft that holds the value of the only request.
    pub streamed: Option<&'a Draft>,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub fn new(requests: &'a [Request<'a>]) -> Self {
        Self { requests, done: 0, streamed: None }
    }
}

impl Engine {
    /// Runs the batch until it ends, the sink is full, or a request must wait. A request that fails
    /// gives the sink an error, so the result is never [`Halt::Failed`].
    #[inline(always)]
    pub fn run(
        &self,
        batch: &mut Batch<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let (image, requests) = (self.image(), &batch.requests[batch.done..]);
        if let [only] = requests {
            let hash = image.hash(only.key);
            // The bucket arrives while the clock is read.
            image.index().peek(hash).prefetch();
            return self.run_hashed(batch, progress, sink, |_| hash);
        }
        let first = batch.done;
        let mut stages = Stages::new(image, requests.len(), |nth| image.hash(requests[nth].key));
        self.run_hashed(batch, progress, sink, |nth| stages.ready(nth - first))
    }

    #[inline(always)]
    fn run_hashed(
        &self,
        batch: &mut Batch<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
        mut hash_of: impl FnMut(usize) -> Hash,
    ) -> Result<(), Halt> {
        while let Some((stall, head)) = self.run_pinned(batch, progress, sink, &mut hash_of) {
            let request = &batch.requests[batch.done];
            let finished = match stall {
                Stall::Global => self.run_global(request, sink).map(|()| true).map_err(Halt::from),
                stall => self
                    .relieve(stall, request.value, hash_of(batch.done), head, progress)
                    .map(|()| false),
            };
            match finished {
                Ok(false) => continue,
                Ok(true) => progress.finish(false),
                Err(Halt::Failed(error)) => {
                    sink.error(error);
                    progress.finish(true);
                }
                Err(halt) => return Err(halt),
            }
            batch.done += 1;
        }
        Ok(())
    }

    /// Runs requests until one stalls. One reading of the clock gives them their epoch and head.
    #[inline(always)]
    fn run_pinned(
        &self,
        batch: &mut Batch<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
        hash_of: &mut impl FnMut(usize) -> Hash,
    ) -> Option<(Stall, HeadId)> {
        let (logs, socket) = (&self.logs, progress.socket);
        let guard = logs.epochs.pin();
        let own =
            socket.map_or(logs.head_of(guard.core), |socket| logs.head_on(socket, guard.core));
        let head = progress.borrowed.take().unwrap_or(own);
        while let Some(request) = batch.requests.get(batch.done).filter(|_| !sink.is_full()) {
            if request.chained && progress.failed {
                sink.answer(Answer::Skipped);
            } else {
                let hash = hash_of(batch.done);
                let mut attempt = Attempt {
                    logs,
                    head,
                    socket,
                    streamed: batch.streamed,
                    draft: &mut progress.draft,
                };
                let applied = match self
                    .admit(request)
                    .and_then(|()| Entry::lock(logs, &guard, hash, request.key))
                {
                    Ok(mut entry) => attempt.apply(&mut entry, request, sink),
                    Err(stall) => Err(stall),
                };
                if let Err(stall) = applied {
                    return Some((stall, own));
                }
                progress.finish(false);
            }
            batch.done += 1;
        }
        None
    }

    /// Lets through requests that are about one key and within the limits.
    #[inline(always)]
    fn admit(&self, request: &Request<'_>) -> Result<(), Stall> {
        let key_max = self.logs.plan.key_max;
        if request.key.len() > key_max {
            Err(limits::too_large("key", request.key.len(), key_max).into())
        } else if request.value.len() > MAX_VALUE_LEN {
            Err(limits::too_large("value", request.value.len(), MAX_VALUE_LEN).into())
        } else if matches!(request.code, Code::Scan | Code::Clear | Code::Stats | Code::Unknown) {
            Err(Stall::Global)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn run_global(&self, request: &Request<'_>, sink: &mut impl Sink) -> Result<(), Error> {
        match request.code {
            Code::Scan => {
                let mut encoded = Vec::new();
                page::encode(
                    &self.scan(request.number.unwrap_or(0).into(), request.key),
                    &mut encoded,
                );
                sink.answer(Answer::Value(&encoded));
            }
            Code::Clear => {
                self.clear();
                sink.answer(Answer::Flag(true));
            }
            Code::Stats => sink.answer(Answer::Value(self.stats().encode().as_bytes())),
            _ => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    "the daemon does not know this operation; upgrade it",
                ));
            }
        }
        Ok(())
    }
}
