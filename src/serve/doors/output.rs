//! Replies that are not sent yet. A large value is sent from the store itself, under a pin.

use crate::store::{Claim, Key, Pin, Stall};
use std::collections::VecDeque;

/// The size that every connection has paid for.
pub(super) const BASE: usize = 4 << 10;
/// No command begins while this many bytes wait.
const BACKLOG: usize = 64 << 10;
/// A command that has begun can add this much without a stall: a short reply, or any error.
pub(super) const SLACK: usize = 512;
/// What a pin takes in the list.
const PIN_BYTES: usize = 2 * size_of::<(usize, Pin)>();

pub(super) struct Output {
    bytes: Vec<u8>,
    sent: usize,
    /// Each follows that many of the bytes.
    pins: VecDeque<(usize, Pin)>,
    /// How much of the first is sent.
    sent_of_pin: usize,
    /// The bytes and the pins before the current command's.
    mark: (usize, usize),
    /// Whether values are copied, however large.
    pub avoids_pins: bool,
    claim: Claim,
}

impl Output {
    pub fn new(mut claim: Claim) -> Self {
        claim.resize(BASE).expect("it is paid for");
        Self {
            bytes: Vec::with_capacity(BASE),
            sent: 0,
            pins: VecDeque::new(),
            sent_of_pin: 0,
            mark: (0, 0),
            avoids_pins: false,
            claim,
        }
    }

    #[inline(always)]
    fn spare(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    /// Starts the reply to a command. Returns false if earlier ones must be sent first.
    #[inline(always)]
    pub fn begin(&mut self) -> bool {
        self.mark = (self.bytes.len(), self.pins.len());
        self.bytes.len() < BACKLOG && self.pins.is_empty() && self.ensure(0).is_ok()
    }

    /// Takes back all that was added since `begin`.
    #[inline]
    pub fn rewind(&mut self) {
        self.bytes.truncate(self.mark.0);
        while self.pins.len() > self.mark.1 {
            self.pins.pop_back();
            self.claim.subtract(PIN_BYTES);
        }
    }

    /// Makes room for `len` bytes, and the slack after them.
    #[inline(always)]
    pub fn ensure(&mut self, len: usize) -> Result<(), Stall> {
        if self.spare() >= len + SLACK { Ok(()) } else { self.grow(len + SLACK) }
    }

    #[cold]
    fn grow(&mut self, len: usize) -> Result<(), Stall> {
        // Sending the earlier replies makes room too, and takes no memory from data.
        let has_earlier = self.mark != (0, 0);
        if has_earlier && !self.claim.account().can_be_generous() {
            return Err(Stall::Later);
        }
        self.claim
            .reserve(&mut self.bytes, len)
            .map_err(|stall| if has_earlier { Stall::Later } else { stall })
    }

    /// The buffer, for adding no more than there is room for.
    #[inline(always)]
    pub fn bytes(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Adds what there is room for.
    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        debug_assert!(bytes.len() <= self.spare());
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds a number, for which there is room.
    #[inline(always)]
    pub fn put_number(&mut self, number: impl itoa::Integer) {
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    pub fn add(&mut self, bytes: &[u8]) -> Result<(), Stall> {
        self.ensure(bytes.len()).map(|()| self.put(bytes))
    }

    /// Adds the value of `key`.
    pub fn add_value(&mut self, key: &mut (impl Key + ?Sized)) -> Result<(), Stall> {
        let Some(pin) = (!self.avoids_pins).then(|| key.pin()).flatten() else {
            return self.add(key.value()?);
        };
        self.ensure(0)?;
        self.claim.add(PIN_BYTES)?;
        self.pins.push_back((self.bytes.len(), pin));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.pins.is_empty()
    }

    /// Whether it keeps memory of the store.
    pub fn holds_a_value(&self) -> bool {
        !self.pins.is_empty()
    }

    /// The next bytes to send.
    #[inline]
    pub fn unsent(&self) -> &[u8] {
        match self.pins.front() {
            Some((after, pin)) if *after == self.sent => &pin.bytes()[self.sent_of_pin..],
            Some((after, _)) => &self.bytes[self.sent..*after],
            None => &self.bytes[self.sent..],
        }
    }

    /// Counts `len` of those as sent.
    #[inline]
    pub fn advance(&mut self, len: usize) {
        match self.pins.front() {
            Some((after, pin)) if *after == self.sent => {
                self.sent_of_pin += len;
                if self.sent_of_pin == pin.bytes().len() {
                    (_, self.sent_of_pin) = (self.pins.pop_front(), 0);
                    self.claim.subtract(PIN_BYTES);
                }
            }
            _ => self.sent += len,
        }
        if self.sent == self.bytes.len() && self.pins.is_empty() {
            self.bytes.clear();
            self.sent = 0;
        }
    }

    /// Gives back the room, if it is empty. Some stays if more traffic `is_likely`.
    #[inline]
    pub fn shrink(&mut self, is_likely: bool) {
        let least = if is_likely { 4 * BACKLOG } else { BASE };
        if self.is_empty() && (self.bytes.capacity() > least || self.pins.capacity() > 4) {
            (self.bytes, self.pins) = (Vec::with_capacity(BASE), VecDeque::new());
            self.claim.resize(BASE).expect("it shrinks");
        }
    }
}
