//! Where a read puts what it finds.

use crate::Offset;
use crate::bytes::SharedBytes;
use crate::read::COPY_STEP;
use crate::record::Meta;
use std::mem::MaybeUninit;

/// What a read has found out about a key.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// The length of its value.
    pub len: usize,
    /// Its expiry and flags.
    pub meta: Meta,
}

/// A place for a value. A read may begin it several times, and with garbage. Its contents count
/// only once the read has reported a hit.
pub trait Target {
    /// How often the read starts over if writers get in its way.
    const RETRIES: usize = 48;

    /// Readies it for a value. Returns whether the bytes are to be copied.
    fn begin(&mut self, hit: Hit) -> bool;

    /// Takes the next `len` bytes of the value, which lie at `at`. It has `done` bytes so far.
    fn copy(&mut self, log: SharedBytes, at: Offset, done: usize, len: usize) -> Option<()>;

    /// Whether the hit counts as a use, which protects the key from eviction.
    #[inline(always)]
    fn is_use(&self) -> bool {
        true
    }
}

/// The value replaces the contents.
impl Target for Vec<u8> {
    #[inline(always)]
    fn begin(&mut self, hit: Hit) -> bool {
        if hit.len > self.capacity() {
            self.clear();
            self.reserve(hit.len);
        }
        true
    }

    #[inline(always)]
    fn copy(&mut self, log: SharedBytes, at: Offset, done: usize, len: usize) -> Option<()> {
        self.truncate(done);
        log.append_within(at, len, self)
    }
}

/// A buffer of a fixed size. It starts with the value, if it has room for all of that.
pub struct Slice<'a> {
    /// The buffer.
    pub buffer: &'a mut [MaybeUninit<u8>],
    /// The length of the value.
    pub len: usize,
}

impl Target for Slice<'_> {
    #[inline(always)]
    fn begin(&mut self, hit: Hit) -> bool {
        self.len = hit.len;
        hit.len <= self.buffer.len()
    }

    #[inline(always)]
    fn copy(&mut self, log: SharedBytes, at: Offset, done: usize, len: usize) -> Option<()> {
        log.copy_to_uninit(at, self.buffer.get_mut(done..done + len)?)
    }
}

/// Only asks whether the key is there.
pub struct Presence;

impl Target for Presence {
    #[inline(always)]
    fn is_use(&self) -> bool {
        false
    }

    #[inline(always)]
    fn begin(&mut self, _: Hit) -> bool {
        false
    }

    fn copy(&mut self, _: SharedBytes, _: Offset, _: usize, _: usize) -> Option<()> {
        Some(())
    }
}

/// The value with its expiry and flags, for a dump.
pub struct WithMeta<'a> {
    /// The value.
    pub value: &'a mut Vec<u8>,
    /// The expiry and flags.
    pub meta: Meta,
}

impl Target for WithMeta<'_> {
    #[inline(always)]
    fn is_use(&self) -> bool {
        false
    }

    fn begin(&mut self, hit: Hit) -> bool {
        self.meta = hit.meta;
        self.value.begin(hit)
    }

    fn copy(&mut self, log: SharedBytes, at: Offset, done: usize, len: usize) -> Option<()> {
        self.value.copy(log, at, done, len)
    }
}

/// The end of a server's output buffer. The value follows a header that `front` writes.
pub struct Framed<'a, F> {
    out: &'a mut Vec<u8>,
    start: usize,
    front: F,
    is_declined: bool,
}

impl<'a, F: FnMut(Hit, &mut Vec<u8>) -> bool> Framed<'a, F> {
    /// `front` returns false to decline a value, as it must if `out` has no room for that.
    #[inline(always)]
    pub fn new(out: &'a mut Vec<u8>, front: F) -> Self {
        Self { start: out.len(), out, front, is_declined: false }
    }

    /// Whether `front` declined the last value.
    #[inline(always)]
    pub fn is_declined(&self) -> bool {
        self.is_declined
    }
}

impl<F: FnMut(Hit, &mut Vec<u8>) -> bool> Target for Framed<'_, F> {
    /// A server has other clients to serve, and can take the key's lock instead.
    const RETRIES: usize = 0;

    #[inline(always)]
    fn begin(&mut self, hit: Hit) -> bool {
        self.out.truncate(self.start);
        self.is_declined = hit.len > COPY_STEP || !(self.front)(hit, self.out);
        !self.is_declined
    }

    #[inline(always)]
    fn copy(&mut self, log: SharedBytes, at: Offset, _: usize, len: usize) -> Option<()> {
        log.append_to(at, len, self.out)
    }

    #[inline(always)]
    fn is_use(&self) -> bool {
        !self.is_declined
    }
}
