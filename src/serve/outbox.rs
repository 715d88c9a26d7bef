//! The replies of one connection that are not in its ring yet. A client that reads none of them
//! stops its own requests, and holds a few kilobytes and one pinned value at most.

use crate::store::{Pin, Sink};
use nibble_layout::error::{Error, Result};
use nibble_layout::ring::{Producer, Ring};
use nibble_layout::wire::reply::{self, Answer};
use nibble_layout::wire::request::Code;
use std::os::fd::OwnedFd;

/// No more requests run while this many bytes wait.
const FULL: usize = 4 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    producer: Producer,
    bytes: Vec<u8>,
    /// A long value that follows `bytes`, and goes into the ring from where it lies.
    download: Option<Pin>,
    /// How much of `bytes`, or else of the download, has been sent.
    sent: usize,
    /// A value for which the connection must grant a lease.
    pub view: Option<Pin>,
    /// A descriptor that the connection must send ahead of its reply.
    pub file: Option<OwnedFd>,
}

impl Sink for Outbox {
    const MAX_COPY: usize = 4 << 10;

    #[inline(always)]
    fn answer(&mut self, answer: Answer<'_>) {
        answer.encode(&mut self.bytes);
    }

    fn error(&mut self, error: Error) {
        reply::encode_error(&error, &mut self.bytes);
    }

    fn pinned(&mut self, code: Code, pin: Pin) {
        if code == Code::View {
            self.view = Some(pin);
        } else {
            reply::encode_value_front(pin.bytes().len(), &mut self.bytes);
            self.download = Some(pin);
        }
    }

    fn file(&mut self, file: OwnedFd) {
        self.file = Some(file);
    }

    #[inline(always)]
    fn is_full(&self) -> bool {
        (self.bytes.len() >= FULL)
            | self.download.is_some()
            | self.view.is_some()
            | self.file.is_some()
    }
}

impl Outbox {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.download.is_none()
    }

    pub fn holds_a_value(&self) -> bool {
        self.download.is_some()
    }

    /// Moves up to one ring's worth into `ring`. Returns whether anything moved.
    #[inline(always)]
    pub fn flush(&mut self, ring: Ring<'_>) -> Result<bool> {
        if self.download.is_some() || !(1..=FULL / 4).contains(&self.bytes.len()) || self.sent > 0 {
            return self.flush_long(ring);
        }
        let pushed = self.producer.push(ring, &self.bytes)?;
        if pushed {
            self.bytes.clear();
        }
        Ok(pushed)
    }

    #[inline(never)]
    fn flush_long(&mut self, ring: Ring<'_>) -> Result<bool> {
        for chunks in 0..4 {
            let source = match &self.download {
                _ if !self.bytes.is_empty() => &self.bytes,
                Some(pin) => pin.bytes(),
                None => return Ok(chunks > 0),
            };
            let end = source.len().min(self.sent + ring.max_chunk());
            if !self.producer.push(ring, &source[self.sent..end])? {
                return Ok(chunks > 0);
            }
            self.sent = if end == source.len() { 0 } else { end };
            if self.sent == 0 && self.bytes.is_empty() {
                self.download = None;
            } else if self.sent == 0 {
                self.bytes.clear();
                self.bytes.shrink_to(2 * FULL);
            }
        }
        Ok(true)
    }
}
