//! Runs batches of native requests, without ever waiting.
//!
//! A batch runs in groups. The buckets and records of a group are prefetched in stages, and its
//! requests then run under one epoch.

use super::executor::Executor;
use super::operations::apply_request;
use super::single_key::SingleKey;
use super::sink::Sink;
use crate::store::key::WriteGuard;
use crate::store::log::{ExtentWriter, HeadId};
use crate::store::memory::Halt;
use crate::store::op::{Key, OpContext, Pinning, Retry, ValueStream, retry};
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::Hash;
use nibble_layout::index::BucketRef;
use nibble_layout::limits::{self, MAX_VALUE_LEN};
use nibble_layout::stages::{GROUP, Staged};
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::{CoreId, Stamp};

/// Requests, and how many of them have had their reply.
pub(crate) struct Batch<'a> {
    pub requests: &'a [Request<'a>],
    pub done: usize,
    /// The extent writer that holds the value, if the batch is a single streamed request.
    pub streamed: Option<&'a ExtentWriter>,
    /// A recent reading of the clock, if the caller took one while it was idle.
    pub reading: Option<(Stamp, CoreId)>,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub fn new(requests: &'a [Request<'a>]) -> Self {
        Self { requests, done: 0, streamed: None, reading: None }
    }
}

impl Executor {
    /// Runs the batch until it ends, the sink is full, or a request must wait. A request that fails
    /// gives the sink an error, so the result is never [`Halt::Failed`].
    #[inline(always)]
    pub fn run(
        &self,
        batch: &mut Batch<'_>,
        context: &mut OpContext,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let (mapped, [only]) = (self.logs.mapped(), &batch.requests[batch.done..]) else {
            return self.run_staged(batch, context, sink);
        };
        let bucket_ref = mapped.index().bucket_ref(mapped.hash(only.key));
        if batch.reading.is_none() {
            // The bucket's cache miss overlaps with the read of the clock.
            bucket_ref.bucket().prefetch();
        }
        let mut guard = Some(self.keyspace.pin_for(batch.reading.take(), context));
        self.run_next(&mut guard, batch, &bucket_ref, context, sink)
    }

    #[inline(never)]
    fn run_staged(
        &self,
        batch: &mut Batch<'_>,
        context: &mut OpContext,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let (mut staged, requests) = (Staged::new(self.logs.mapped()), batch.requests);
        while batch.done < requests.len() && !sink.is_full() {
            let mut guard = Some(self.keyspace.pin_for(batch.reading.take(), context));
            let group = batch.done..requests.len().min(batch.done + GROUP);
            staged.fetch(requests[group.clone()].iter().map(|request| request.key));
            while batch.done < group.end && !sink.is_full() {
                let bucket_ref = staged.bucket_ref(batch.done - group.start);
                self.run_next(&mut guard, batch, &bucket_ref, context, sink)?;
            }
        }
        Ok(())
    }

    /// Runs the next request of the batch. `guard` is `None` once a request has had to unpin.
    #[inline(always)]
    fn run_next<'a>(
        &'a self,
        guard: &mut Option<WriteGuard<'a>>,
        batch: &mut Batch<'_>,
        bucket_ref: &BucketRef<'_>,
        context: &mut OpContext,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let request = &batch.requests[batch.done];
        let is_plain_put =
            request.code == Code::Put && context.socket.is_none() && context.denial.is_none();
        if request.chained && context.failed {
            sink.answer(Answer::Skipped);
            context.finish(true);
        } else if is_plain_put
            && let Some(guard) = guard
            && guard.try_put(
                *bucket_ref,
                (request.key, request.value),
                request.number,
                request.flags,
            )
        {
            sink.answer(Answer::Flag(true));
            context.finish(false);
        } else {
            self.run_general(guard, batch, bucket_ref.hash(), context, sink)?;
        }
        batch.done += 1;
        Ok(())
    }

    /// Runs any request until it has its reply, or must wait.
    #[inline(never)]
    fn run_general<'a>(
        &'a self,
        guard: &mut Option<WriteGuard<'a>>,
        batch: &Batch<'_>,
        hash: Hash,
        context: &mut OpContext,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let request = &batch.requests[batch.done];
        let ran = match self.check(request, context) {
            Err(error) => Err(error.into()),
            Ok(()) if request.code.has_key() => self.run_on_key(guard, batch, hash, context, sink),
            Ok(()) => {
                *guard = None;
                self.run_global(request, context, sink)
            }
        };
        match ran {
            Ok(()) => context.finish(false),
            Err(Halt::Failed(error)) => {
                *guard = None;
                context.finish(true);
                sink.error(error);
            }
            Err(halt) => return Err(halt),
        }
        Ok(())
    }

    /// Refuses a request that is beyond the limits, and a write that the caller or the store cannot
    /// make.
    #[inline(always)]
    fn check(&self, request: &Request<'_>, context: &OpContext) -> Result<(), Error> {
        let key_max = self.logs.geometry.key_max;
        let refusal =
            || context.denial.map(|denial| denial()).or_else(|| self.keyspace.storage_fault());
        if request.code.writes()
            && let Some(refusal) = refusal()
        {
            Err(refusal)
        } else if request.key.len() > key_max {
            Err(limits::too_large("key", request.key.len(), key_max))
        } else if request.value.len() > MAX_VALUE_LEN {
            Err(limits::too_large("value", request.value.len(), MAX_VALUE_LEN))
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn run_on_key<'a>(
        &'a self,
        guard: &mut Option<WriteGuard<'a>>,
        batch: &Batch<'_>,
        hash: Hash,
        context: &mut OpContext,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let request = &batch.requests[batch.done];
        let mut stream = None;
        retry(
            &mut (&mut *guard, context),
            #[inline(always)]
            |(guard, context)| {
                let guard = guard.get_or_insert_with(|| self.keyspace.pin_for(None, context));
                let value = (request.value, batch.streamed);
                SingleKey::with(
                    guard,
                    context,
                    (hash, request.key),
                    value,
                    None,
                    #[inline(always)]
                    |key| {
                        if matches!(request.code, Code::Get | Code::View) && key.is_present() {
                            stream = read_value(key, request.code, sink)?;
                        } else {
                            let answer = apply_request(key, request)?;
                            key.check_looked_up()?;
                            sink.answer(answer);
                        }
                        Ok(())
                    },
                )
            },
            |(guard, context), reason| {
                let head = guard.take().expect("the try was pinned").head;
                self.resolve_in_batch(batch, reason, head, context)
            },
        )?;
        if let Some(stream) = stream {
            *guard = None;
            sink.stream(*stream);
        }
        Ok(())
    }

    /// Resolves a retry reason of the batch's next request. The cold keys of a batch are read
    /// together.
    #[inline(never)]
    fn resolve_in_batch(
        &self,
        batch: &Batch<'_>,
        reason: Retry,
        head: HeadId,
        context: &mut OpContext,
    ) -> Result<(), Halt> {
        let (request, later) = (&batch.requests[batch.done], &batch.requests[batch.done + 1..]);
        let is_cold = matches!(reason, Retry::Cold);
        context.is_batch = !later.is_empty();
        let resolved = self.resolve(reason, (request.key, request.value), head, context);
        context.is_batch = false;
        if is_cold {
            // A shard looks up the keys that it overwrites too.
            let is_read = |other: &&Request<'_>| {
                other.code.has_key() && (!other.code.overwrites() || self.keyspace.keeps_undo())
            };
            let reads = later.iter().filter(is_read);
            self.fetch_ahead(
                reads.map(|other| other.key).filter(|&key| key != request.key),
                context,
            );
        }
        resolved
    }
}

/// Serves a get or a view of a present key. A short value goes to the sink at once, under the key's
/// lock. A long one is returned, to be given to the sink once the thread is unpinned.
#[inline(never)]
fn read_value<S: Sink>(
    key: &mut SingleKey<'_, '_, '_>,
    code: Code,
    sink: &mut S,
) -> Result<Option<Box<ValueStream>>, Retry> {
    let len = key.len().expect("the key is present");
    if len == 0 || code == Code::Get && len <= S::MAX_COPY && !key.is_on_disk() {
        sink.answer(Answer::Value(key.value()?));
        Ok(None)
    } else if code == Code::View {
        sink.view(key.pin()?);
        Ok(None)
    } else if key.is_on_disk() {
        Ok(key.stream(0..len, Pinning::Never)?.map(Box::new))
    } else {
        Ok(Some(ValueStream::pinned(key.pin()?, 0..len).into()))
    }
}
