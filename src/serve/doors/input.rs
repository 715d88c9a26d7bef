//! What a client has sent and the daemon has not yet run. It grows with the bytes that arrive, and
//! never with a length that they declare.

use crate::store::{Claim, Stall};
use nibble_layout::error::{Error, ErrorKind};

/// The size that every connection has paid for.
pub(super) const BASE: usize = 4 << 10;
/// The size up to which it grows to save system calls.
const AMPLE: usize = 64 << 10;
/// The longest request, or the most of a pipeline whose replies are not being read.
const LIMIT: usize = 1 << 30;

pub(super) struct Input {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    claim: Claim,
}

impl Input {
    pub fn new(claim: Claim) -> Self {
        let mut input = Self { bytes: Vec::new(), start: 0, end: 0, claim };
        input.resize(BASE).expect("it is paid for");
        input
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    /// Where more can be received. It is empty if the buffer is full, or nearly so and long.
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        // A long backlog moves only once an eighth of it is done, so that no byte moves often.
        if self.start > 0 && (self.unread().len() <= AMPLE.max(7 * self.start)) {
            self.move_to_front();
        }
        &mut self.bytes[self.end..]
    }

    fn move_to_front(&mut self) {
        self.bytes.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
    }

    /// Counts `len` bytes of the room as received.
    #[inline]
    pub fn commit(&mut self, len: usize) {
        self.end += len;
        if self.end == self.capacity()
            && self.capacity() < AMPLE
            && self.claim.account().can_be_generous()
        {
            let _ = self.resize(self.capacity() * 2);
        }
    }

    /// Makes more room, but no more than for `wanted` unread bytes, if that is known.
    pub fn grow(&mut self, wanted: Option<usize>) -> Result<(), Stall> {
        if self.unread().len() >= LIMIT {
            return Err(Error::new(ErrorKind::TooLarge, "a request can have 1 GiB at most").into());
        }
        let capacity = self.capacity() + self.capacity().min(self.capacity() / 4 + (1 << 20));
        self.resize(capacity.min(wanted.unwrap_or(LIMIT).min(LIMIT)).max(self.capacity()))?;
        self.move_to_front();
        Ok(())
    }

    fn resize(&mut self, capacity: usize) -> Result<(), Stall> {
        self.claim.resize(capacity)?;
        self.bytes.reserve_exact(capacity.saturating_sub(self.bytes.len()));
        self.bytes.resize(capacity, 0);
        self.bytes.shrink_to_fit();
        Ok(())
    }

    /// Gives back room that is mostly unused. Some stays if more traffic `is_likely`.
    #[inline]
    pub fn shrink(&mut self, is_likely: bool) {
        let least = if is_likely { 4 * AMPLE } else { BASE };
        if self.capacity() > least && self.unread().len() <= self.capacity() / 4 {
            self.move_to_front();
            self.resize(least.max(2 * self.end)).expect("it shrinks");
        }
    }
}
