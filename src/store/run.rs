//! Runs batches of requests: in stages, a group under one epoch, and without ever waiting.

use super::Engine;
use super::entry::Entry;
use super::log::{Draft, HeadId};
use super::ops::{Attempt, Sink};
use super::pinned::Pinned;
use super::space::{Halt, Progress};
use super::stall::Stall;
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::hash::Hash;
use nibble_layout::index::Sighting;
use nibble_layout::limits::{self, MAX_VALUE_LEN};
use nibble_layout::stages::{GROUP, Staged};
use nibble_layout::wire::page;
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::{CoreId, Stamp};

/// Requests, and how many of them have had their reply.
pub(crate) struct Batch<'a> {
    pub requests: &'a [Request<'a>],
    pub done: usize,
    /// A draft that holds the value of the only request.
    pub streamed: Option<&'a Draft>,
    /// What the clock said a moment ago, if the caller read it while it had nothing else to do.
    pub reading: Option<(Stamp, CoreId)>,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub fn new(requests: &'a [Request<'a>]) -> Self {
        Self { requests, done: 0, streamed: None, reading: None }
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
        let (image, [only]) = (self.image(), &batch.requests[batch.done..]) else {
            return self.run_staged(batch, progress, sink);
        };
        let sighting = image.index().sight(image.hash(only.key));
        if batch.reading.is_none() {
            // The bucket arrives while the clock is read.
            sighting.bucket().prefetch();
        }
        while batch.done < batch.requests.len() {
            let mut pinned = self.pin(batch, progress);
            match self.run_one(&mut pinned, batch, &sighting, progress, sink) {
                Ok(()) => batch.done += 1,
                Err(stall) => self.unstall(pinned, stall, batch, progress, sink)?,
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn run_staged(
        &self,
        batch: &mut Batch<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let (image, requests) = (self.image(), batch.requests);
        let mut staged = Staged::new(image);
        while batch.done < requests.len() && !sink.is_full() {
            let mut pinned = self.pin(batch, progress);
            let group = batch.done..requests.len().min(batch.done + GROUP);
            staged.fetch(requests[group.clone()].iter().map(|request| request.key));
            while batch.done < group.end && !sink.is_full() {
                let sighting = staged.sighting(batch.done - group.start);
                match self.run_one(&mut pinned, batch, &sighting, progress, sink) {
                    Ok(()) => batch.done += 1,
                    Err(stall) => {
                        self.unstall(pinned, stall, batch, progress, sink)?;
                        pinned = self.pin(batch, progress);
                    }
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn pin(&self, batch: &mut Batch<'_>, progress: &mut Progress) -> Pinned<'_> {
        self.pin_for(batch.reading.take(), progress)
    }

    #[inline(always)]
    pub(super) fn pin_for(
        &self,
        reading: Option<(Stamp, CoreId)>,
        progress: &mut Progress,
    ) -> Pinned<'_> {
        let logs = &*self.logs;
        // One reading of the clock gives both the epoch and the head.
        let reading @ (_, core) = reading.unwrap_or_else(|| logs.epochs.read_clock());
        let own =
            || progress.socket.map_or(logs.head_of(core), |socket| logs.head_on(socket, core));
        logs.pin_at(reading, progress.borrowed.take().unwrap_or_else(own))
    }

    /// Tries the next request of the batch.
    #[inline(always)]
    fn run_one<'a>(
        &'a self,
        pinned: &mut Pinned<'a>,
        batch: &Batch<'_>,
        sighting: &Sighting<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Stall> {
        let request = &batch.requests[batch.done];
        if request.chained && progress.failed {
            sink.answer(Answer::Skipped);
            progress.finish(true);
            return Ok(());
        }
        let is_plain_put =
            request.code == Code::Put && progress.socket.is_none() && progress.denial.is_none();
        let pair = (request.key, request.value);
        if is_plain_put
            && pinned.try_put(&self.logs, *sighting, pair, request.number, request.flags)
        {
            sink.answer(Answer::Flag(true));
        } else {
            self.run_locked(pinned, batch, sighting.hash(), progress, sink)?;
        }
        progress.finish(false);
        Ok(())
    }

    #[inline(never)]
    fn run_locked<'a>(
        &'a self,
        pinned: &mut Pinned<'a>,
        batch: &Batch<'_>,
        hash: Hash,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Stall> {
        let (logs, request) = (&self.logs, &batch.requests[batch.done]);
        if let Some(denial) = progress.denial.filter(|_| request.code.writes()) {
            return Err(denial().into());
        }
        self.admit(request)?;
        pinned.forget_time();
        let mut attempt = Attempt {
            logs,
            head: pinned.head,
            socket: progress.socket,
            streamed: batch.streamed,
            draft: &mut progress.draft,
        };
        Entry::with_key(logs, pinned, (hash, request.key), |entry| {
            attempt.apply(entry, request, sink)
        })
    }

    /// Unpins, and gets the next request what it lacks, or ends it.
    #[inline(never)]
    fn unstall(
        &self,
        pinned: Pinned<'_>,
        stall: Stall,
        batch: &mut Batch<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let (request, head) = (&batch.requests[batch.done], pinned.head);
        drop(pinned);
        let ended = match stall {
            Stall::Global => match self.run_global(request, progress, sink) {
                Err(Halt::Failed(error)) => Err(error),
                ran => Ok(ran?),
            },
            stall => match self.relieve_in(batch, stall, head, progress) {
                Err(Halt::Failed(error)) => Err(error),
                relieved => return relieved,
            },
        };
        progress.finish(ended.is_err());
        ended.unwrap_or_else(|error| sink.error(error));
        batch.done += 1;
        Ok(())
    }

    /// The cold keys of a batch are read together.
    fn relieve_in(
        &self,
        batch: &Batch<'_>,
        stall: Stall,
        head: HeadId,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let (request, later) = (&batch.requests[batch.done], &batch.requests[batch.done + 1..]);
        let is_cold = matches!(stall, Stall::Cold);
        progress.is_batch = !later.is_empty();
        let relieved = self.relieve(stall, (request.key, request.value), head, progress);
        progress.is_batch = false;
        if is_cold {
            let reads =
                later.iter().filter(|other| other.code != Code::Put && other.code.has_key());
            self.fetch_ahead(
                reads.map(|other| other.key).filter(|&key| key != request.key),
                progress,
            );
        }
        relieved
    }

    /// Lets through requests that are about one key and within the limits.
    #[inline(always)]
    fn admit(&self, request: &Request<'_>) -> Result<(), Stall> {
        let key_max = self.logs.plan.key_max;
        if request.key.len() > key_max {
            Err(limits::too_large("key", request.key.len(), key_max).into())
        } else if request.value.len() > MAX_VALUE_LEN {
            Err(limits::too_large("value", request.value.len(), MAX_VALUE_LEN).into())
        } else if !request.code.has_key() {
            Err(Stall::Global)
        } else {
            Ok(())
        }
    }

    #[cold]
    fn run_global(
        &self,
        request: &Request<'_>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Halt> {
        let number = |number: u64| Answer::Integer(number as i64);
        match request.code {
            Code::Scan => {
                let mut encoded = Vec::new();
                page::encode(
                    &self.scan(request.number.unwrap_or(0).into(), request.key, progress)?,
                    &mut encoded,
                );
                sink.answer(Answer::Value(&encoded));
            }
            Code::Clear => {
                self.clear();
                sink.answer(Answer::Flag(true));
            }
            Code::Stats => sink.answer(Answer::Value(self.stats().encode().as_bytes())),
            Code::Count => sink.answer(number(self.count(progress)?)),
            Code::Sync => sink.answer(number(self.sync(progress)?.into())),
            Code::Commit => sink.answer(number(match request.number {
                Some(commit) => self.commit_status(commit.into()) as u64,
                None => self.durable_commit()?.into(),
            })),
            Code::Backup => self.back_up(request.number, progress, sink)?,
            _ => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    "the daemon does not know this operation; upgrade it",
                )
                .into());
            }
        }
        Ok(())
    }

    /// Takes a snapshot, or gives one of its files. Asking for one beyond the last ends it.
    fn back_up(
        &self,
        file: Option<u64>,
        progress: &mut Progress,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        // The files hold what has been deleted too.
        progress.denial.map_or(Ok(()), |denial| Err(denial()))?;
        let Some(nth) = file else {
            let snapshot = progress.snapshot.insert(self.snapshot()?.into());
            sink.answer(Answer::Value(&snapshot.manifest));
            return Ok(());
        };
        let snapshot = progress.snapshot.take();
        match snapshot.as_ref().map_or(Ok(None), |snapshot| snapshot.lend(nth as usize))? {
            Some(file) => (_, progress.snapshot) = (sink.file(file), snapshot),
            None => sink.answer(Answer::Flag(false)),
        }
        Ok(())
    }
}
