//! Where a read puts the value.

use crate::Offset;
use crate::bytes::SharedBytes;
use std::mem::MaybeUninit;
use std::ops::Range;

/// A place for a value. A read may begin it several times.
pub trait Target {
    /// Readies it for `len` bytes. Returns whether they are to be copied.
    fn begin(&mut self, len: usize) -> bool;

    /// Takes the next `part` of the value, which lies at `at`.
    fn copy(&mut self, log: SharedBytes, at: Offset, part: Range<usize>) -> Option<()>;
}

impl Target for Vec<u8> {
    #[inline(always)]
    fn begin(&mut self, len: usize) -> bool {
        self.clear();
        self.reserve(len);
        true
    }

    #[inline(always)]
    fn copy(&mut self, log: SharedBytes, at: Offset, part: Range<usize>) -> Option<()> {
        log.append_to(at, part.len(), self)
    }
}

impl Target for [MaybeUninit<u8>] {
    #[inline(always)]
    fn begin(&mut self, len: usize) -> bool {
        len <= self.len()
    }

    #[inline(always)]
    fn copy(&mut self, log: SharedBytes, at: Offset, part: Range<usize>) -> Option<()> {
        log.copy_to_uninit(at, &mut self[part])
    }
}
