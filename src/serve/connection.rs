//! One client, as its worker sees it: decode, call the store, encode.
//!
//! The client can write its rings at any moment, so a chunk is copied out before it is looked at.

use super::mailbox::Alarm;
use super::outbox::Outbox;
use super::shared::ChannelMemory;
use super::upload::Upload;
use super::{access, system};
use crate::store::{Batch, Charge, Engine, Halt, Pin, Progress, Sink};
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, Result};
use nibble_layout::ring::Consumer;
use nibble_layout::wire::reply::{self, Answer};
use nibble_layout::wire::request::{self, Decoded, Request};
use nibble_numa::{CoreId, SocketId, Stamp};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::task::Waker;
use std::time::Instant;

/// How many requests are decoded at a time.
const GROUP: usize = 1024;

/// What a turn came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    /// It has nothing to do until the client acts or the store has room.
    Waiting,
    /// It has moved on, and the client may be waiting for that.
    Advanced,
    /// Another thread was in the way. It must have another turn soon.
    Blocked,
    /// The client has given it up.
    Closed,
}

/// What a connection waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// A request.
    Reading,
    /// The rest of an upload, or room for its replies.
    Transferring,
    /// Room in the store, or the disk.
    Parked,
    /// Another thread.
    Busy,
}

/// Buffers that a worker lends to each connection in turn.
#[derive(Default)]
pub(super) struct Scratch {
    chunk: Vec<u8>,
    requests: Vec<Request<'static>>,
    /// The clock, as the worker last read it between requests.
    pub reading: (Stamp, CoreId),
    /// Whether a turn has done more than one short request.
    pub was_long: bool,
}

pub(super) struct Connection {
    pub channel: ChannelMemory,
    requests: Consumer,
    /// How many bytes at the start of the oldest chunk have been dealt with.
    resume: usize,
    upload: Option<Box<Upload>>,
    outbox: Outbox,
    /// How many requests to decode next. It is small while few get to run.
    group: usize,
    progress: Progress,
    state: State,
    /// The commit that must be durable before the outbox is flushed.
    awaited: Option<Commit>,
    alarm: Arc<Alarm>,
    pub last_active: Instant,
    /// Whether it has advanced since then.
    pub was_active: bool,
    /// The CPU that the client last named.
    pub cpu: u32,
    pub socket: UnixStream,
    engine: Arc<Engine>,
    _charge: Charge,
}

/// Empties a list so that it can borrow from elsewhere. It keeps its allocation.
fn recycle<'a>(mut requests: Vec<Request<'_>>) -> Vec<Request<'a>> {
    requests.clear();
    requests.into_iter().map(|_| unreachable!("the list is empty")).collect()
}

impl Connection {
    pub fn new(
        engine: Arc<Engine>,
        socket: UnixStream,
        channel: ChannelMemory,
        charge: Charge,
        is_reader: bool,
    ) -> Box<Self> {
        engine.clients.fetch_add(1, Relaxed);
        let (requests, resume, upload, outbox) = Default::default();
        let mut progress = Progress::default();
        progress.denial = is_reader.then_some(access::denial);
        let (last_active, cpu) = (Instant::now(), u32::MAX);
        Box::new(Self {
            channel,
            requests,
            resume,
            upload,
            outbox,
            progress,
            group: GROUP,
            state: State::Reading,
            awaited: None,
            alarm: Alarm::new(Waker::noop().clone(), false),
            last_active,
            was_active: false,
            cpu,
            socket,
            engine,
            _charge: charge,
        })
    }

    /// Has the store ring `bell` when a parked request may go on.
    pub fn answer_to(&mut self, bell: Waker) {
        self.alarm = Alarm::new(bell, true);
        self.progress.set_waker(self.alarm.clone().into());
    }

    /// Whether a turn might do anything. It costs one load of shared memory.
    #[inline(always)]
    pub fn wants_turn(&self) -> bool {
        if self.state == State::Reading {
            return self.requests.is_ready(self.channel.requests());
        }
        self.state != State::Parked || self.alarm.rung.load(SeqCst)
    }

    /// Whether the client is in the middle of a transfer that holds memory of the store.
    pub fn is_transferring(&self) -> bool {
        self.state == State::Transferring && (self.upload.is_some() || self.outbox.holds_a_value())
    }

    /// Does a bounded amount of work. After an error the connection must be dropped.
    #[inline]
    pub fn turn(&mut self, socket: SocketId, scratch: &mut Scratch) -> Result<Turn> {
        if self.channel.client().closed.load(SeqCst) != 0 {
            return Ok(Turn::Closed);
        }
        if self.awaited.is_some() && self.awaits_commit()? {
            return Ok(Turn::Waiting);
        }
        let mut advanced = !self.outbox.is_empty() && self.outbox.flush(self.channel.replies())?;
        let mut halted = None;
        if self.outbox.is_empty() {
            if self.alarm.rung.load(SeqCst) {
                self.alarm.rung.store(false, SeqCst);
            }
            let worked = match self.upload.take() {
                Some(upload) => self.continue_upload(upload, socket, &mut scratch.chunk),
                None => self.run_chunk(scratch),
            };
            if let Some(commit) = self.engine.take_last_commit() {
                self.note_commit(commit);
            }
            match worked {
                Ok(worked) => advanced |= worked,
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Busy) => halted = Some(State::Busy),
                Err(Halt::Parked) => halted = Some(State::Parked),
            }
            if let Some(pin) = self.outbox.view.take() {
                self.grant(pin)?;
            }
            if let Some(file) = self.outbox.file.take() {
                system::send(&self.socket, &[0], &[file.as_fd()])
                    .map_err(|cause| Error::os("send a file", cause))?;
                self.outbox.answer(Answer::Flag(true));
            }
            if self.awaited.is_some() && self.awaits_commit()? {
                self.progress.stand_aside();
                return Ok(Turn::Advanced);
            }
            advanced |= self.outbox.flush(self.channel.replies())?;
        }
        self.state = match halted.filter(|_| self.outbox.is_empty()) {
            Some(halted) => halted,
            None => {
                // A request that will not be retried until the client acts must hold no one back.
                self.progress.stand_aside();
                if self.upload.is_none() && self.outbox.is_empty() {
                    State::Reading
                } else {
                    State::Transferring
                }
            }
        };
        Ok(match self.state {
            _ if advanced => Turn::Advanced,
            State::Busy => Turn::Blocked,
            _ => Turn::Waiting,
        })
    }

    /// Tells the client which commit its last write belongs to. The ring's release publishes that.
    #[inline(never)]
    fn note_commit(&mut self, commit: Commit) {
        let word = &self.channel.daemon().commit;
        if word.load(Relaxed) != u64::from(commit) {
            word.store(commit.into(), Relaxed);
        }
        self.awaited = self.engine.is_sync().then_some(commit);
    }

    /// Whether the replies must go on waiting. If the commit fails, they can never be sent.
    #[inline(never)]
    fn awaits_commit(&mut self) -> Result<bool> {
        self.alarm.rung.store(false, SeqCst);
        match self.awaited.map(|commit| self.engine.await_commit(commit, &self.progress)) {
            Some(Err(Halt::Failed(error))) => return Err(error),
            Some(Err(_)) => self.state = State::Parked,
            _ => self.awaited = None,
        }
        Ok(self.awaited.is_some())
    }

    /// Runs requests of the oldest chunk. A request that must wait is read again next time.
    #[inline(always)]
    fn run_chunk(&mut self, scratch: &mut Scratch) -> Result<bool, Halt> {
        let ring = self.channel.requests();
        scratch.chunk.clear();
        let Some(len) = self.requests.peek(ring, &mut scratch.chunk)? else { return Ok(false) };
        let start =
            scratch.chunk.get(self.resume..).ok_or_else(|| Error::protocol("a chunk changed"))?;
        let mut rest = start;
        if let Ok(Decoded::Whole(only)) = request::decode(&mut rest)
            && rest.is_empty()
        {
            let mut batch =
                Batch { reading: Some(scratch.reading), ..Batch::new(std::slice::from_ref(&only)) };
            self.engine.run(&mut batch, &mut self.progress, &mut self.outbox)?;
            self.resume = 0;
            self.requests.pop(ring, len);
            return Ok(true);
        }
        scratch.was_long = true;
        let (mut rest, mut requests, mut streamed) =
            (start, recycle(std::mem::take(&mut scratch.requests)), None);
        while !rest.is_empty() && requests.len() < self.group {
            match request::decode(&mut rest)? {
                Decoded::Whole(request) => requests.push(request),
                Decoded::Streamed(front) => streamed = Some(front),
            }
        }
        let mut batch = Batch { reading: Some(scratch.reading), ..Batch::new(&requests) };
        let ran = self.engine.run(&mut batch, &mut self.progress, &mut self.outbox);
        self.group =
            (if batch.done < requests.len() { batch.done + 1 } else { self.group } * 2).min(GROUP);
        if batch.done < requests.len() {
            rest = start;
            (0..batch.done).try_for_each(|_| request::decode(&mut rest).map(drop))?;
        } else if let Some(front) = streamed {
            self.upload = Some(Box::new(Upload::new(front, &self.progress)));
        }
        self.resume = if rest.is_empty() { 0 } else { len - rest.len() };
        if rest.is_empty() {
            self.requests.pop(ring, len);
        }
        scratch.requests = recycle(requests);
        ran.map(|()| true)
    }

    #[inline(never)]
    fn continue_upload(
        &mut self,
        mut upload: Box<Upload>,
        socket: SocketId,
        chunk: &mut Vec<u8>,
    ) -> Result<bool, Halt> {
        let (fed, done) = match self.feed(&mut upload, socket, chunk) {
            Ok(_) if upload.missing() == 0 => {
                let ran = self.run_upload(&mut upload);
                let done = ran.is_ok();
                (ran.map(|()| true), done)
            }
            fed => (fed, false),
        };
        if self.progress.blocked_since.is_some() && !done && upload.slide() {
            self.progress.blocked_since = None;
        }
        self.upload = Some(upload).filter(|_| !done);
        if done {
            self.progress.holds = Default::default();
        }
        fed
    }

    /// Takes the next chunk of an upload. Returns whether there was one.
    fn feed(
        &mut self,
        upload: &mut Upload,
        socket: SocketId,
        chunk: &mut Vec<u8>,
    ) -> Result<bool, Halt> {
        upload.prepare(&self.engine, socket, &mut self.progress)?;
        let ring = self.channel.requests();
        let found = if upload.missing() > 0 { self.requests.find(ring)? } else { None };
        if let Some(found) = found {
            upload.feed(found, chunk)?;
            self.requests.pop(ring, found.size());
        }
        Ok(found.is_some())
    }

    fn run_upload(&mut self, upload: &mut Upload) -> Result<(), Halt> {
        let (request, streamed) = upload.request();
        match &upload.failure {
            Some(error) if !(request.chained && self.progress.failed) => {
                self.outbox.error(error.clone());
                self.progress.finish(true);
                Ok(())
            }
            _ => self.engine.run(
                &mut Batch { streamed, ..Batch::new(&[request]) },
                &mut self.progress,
                &mut self.outbox,
            ),
        }
    }

    /// Sends the descriptor of a lease, and then the reply that says where the value lies in it.
    #[cold]
    fn grant(&mut self, pin: Pin) -> Result<()> {
        let len = pin.bytes().len();
        match self.engine.leases.grant(&self.engine.logs, pin) {
            Ok((lease, start)) => {
                system::send(&self.socket, &[0], &[lease.as_fd()])
                    .map_err(|cause| Error::os("send a view", cause))?;
                self.outbox.answer(Answer::Value(&reply::encode_place(start, len)));
            }
            Err(error) => self.outbox.error(error),
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.engine.clients.fetch_sub(1, Relaxed);
        self.channel.daemon().closed.store(1, Release);
        if self.channel.client().sleeper.needs_waking() {
            system::wake(&self.channel.client().sleeper);
        }
    }
}
