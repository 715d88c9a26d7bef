//! Memory that another thread or process may change at any moment.
//!
//! Reads are bounds-checked, and what they return means nothing until the caller has validated a
//! version or holds a lock. As in any seqlock, a copy may race with a writer. Rust has no word for
//! that yet: it works because no reference is formed, and no copy moves across the validating fence.

use crate::Offset;
use crate::sync::prefetch;
use std::mem::MaybeUninit;
use std::ptr;

#[repr(C, packed)]
#[derive(Clone, Copy)]
struct Unaligned<T>(T);

/// A range of mapped bytes.
#[derive(Clone, Copy)]
pub struct SharedBytes {
    base: *mut u8,
    len: u64,
}

// SAFETY: the bytes are only reached through racy copies, or by callers that promise exclusion.
unsafe impl Send for SharedBytes {}
// SAFETY: as above.
unsafe impl Sync for SharedBytes {}

impl SharedBytes {
    /// Wraps `len` bytes at `base`.
    ///
    /// # Safety
    /// They must stay mapped and readable for as long as this value or a copy is used.
    pub unsafe fn new(base: *mut u8, len: usize) -> Self {
        Self { base, len: len as u64 }
    }

    /// The address of `at`, if `len` bytes from there are in range.
    #[inline(always)]
    pub fn address(self, at: Offset, len: usize) -> Option<*mut u8> {
        (at.0.checked_add(len as u64)? <= self.len).then(|| self.base.wrapping_add(at.0 as usize))
    }

    /// The same bytes, to be read through windows of `LEN` bytes.
    #[inline(always)]
    pub fn windows<const LEN: usize>(self) -> Windows<LEN> {
        Windows { base: self.base, starts: (self.len + 1).saturating_sub(LEN as u64) }
    }

    /// Asks for the cache line at `at`.
    #[inline(always)]
    pub fn prefetch(self, at: Offset) {
        prefetch(self.base.wrapping_add(at.0 as usize));
    }

    /// Asks for the start of the record at `at`: all of it, if it has up to 128 bytes.
    #[inline(always)]
    pub fn prefetch_record(self, at: Offset) {
        self.prefetch(at);
        self.prefetch(at + 64);
        self.prefetch(at + 127);
    }

    /// Loads the cache lines from `at` to `reach` bytes on, which is below 128.
    #[inline(always)]
    pub fn touch(self, at: Offset, reach: u8) {
        if let Some(lines) = self.windows::<256>().at(at) {
            [0, reach / 2, reach].into_iter().for_each(|byte| _ = lines.byte(Offset(byte.into())));
        }
    }

    /// The eight bytes at `at`.
    #[inline(always)]
    pub fn word(self, at: Offset) -> Option<u64> {
        // SAFETY: the range was checked.
        self.address(at, 8).map(|address| unsafe { load(address) })
    }

    /// The byte at `at`.
    #[inline(always)]
    pub fn byte(self, at: Offset) -> Option<u8> {
        // SAFETY: the range was checked.
        self.address(at, 1).map(|address| unsafe { load(address) })
    }

    /// Whether `expected` is at `at`.
    #[inline(always)]
    pub fn equals(self, at: Offset, expected: &[u8]) -> bool {
        let len = expected.len();
        let Some(found) = self.address(at, len) else { return false };
        // SAFETY: both ranges have `len` bytes, and each load ends within them.
        unsafe {
            let same = |i: usize| {
                load::<u64>(found.add(i)) == expected.as_ptr().add(i).cast::<u64>().read_unaligned()
            };
            match len {
                ..8 => (0..len).all(|i| load::<u8>(found.add(i)) == expected[i]),
                8 => same(0),
                9..=16 => same(0) & same(len - 8),
                _ => (0..len / 8).all(|i| same(i * 8)) && same(len - 8),
            }
        }
    }

    /// Fills `out` with the bytes at `at`, if they are in range.
    #[inline(always)]
    pub fn copy_to(self, at: Offset, out: &mut [u8]) -> Option<()> {
        let source = self.address(at, out.len())?;
        // SAFETY: the source was checked, and `out` is a borrow, so it lies elsewhere.
        unsafe { ptr::copy_nonoverlapping(source, out.as_mut_ptr(), out.len()) };
        Some(())
    }

    /// The same for a buffer that holds nothing yet.
    #[inline(always)]
    pub fn copy_to_uninit(self, at: Offset, out: &mut [MaybeUninit<u8>]) -> Option<()> {
        let source = self.address(at, out.len())?;
        // SAFETY: as above.
        unsafe { ptr::copy_nonoverlapping(source, out.as_mut_ptr().cast(), out.len()) };
        Some(())
    }

    /// Appends the `len` bytes at `at` to `out`, if they are in range.
    #[inline(always)]
    pub fn append_to(self, at: Offset, len: usize, out: &mut Vec<u8>) -> Option<()> {
        let source = self.address(at, len)?;
        out.reserve(len);
        // SAFETY: the source was checked, and the spare capacity is `len` bytes or more.
        unsafe {
            copy(source, out.as_mut_ptr().add(out.len()), len);
            out.set_len(out.len() + len);
        }
        Some(())
    }

    /// Borrows the `len` bytes at `at`. Panics if they are out of range.
    ///
    /// # Safety
    /// They must not change, and must stay mapped, during `'a`.
    #[inline(always)]
    pub unsafe fn slice<'a>(self, at: Offset, len: usize) -> &'a [u8] {
        let address = self.address(at, len).expect("a live record lies within the log");
        // SAFETY: the range was checked, and the caller vouches for the rest.
        unsafe { std::slice::from_raw_parts(address, len) }
    }

    /// Copies `source` to `at`. Panics if that is out of range.
    ///
    /// # Safety
    /// The mapping must be writable, with no other writer and no borrow of the target bytes.
    #[inline(always)]
    pub unsafe fn write(self, at: Offset, source: &[u8]) {
        let target = self.address(at, source.len()).expect("a write lies within the log");
        // SAFETY: the range was checked, and `source` is a borrow, so it lies elsewhere.
        unsafe { copy(source.as_ptr(), target, source.len()) }
    }
}

/// Mapped bytes in which one comparison checks a whole window. The compiler can check bounds within
/// that ahead of time.
#[derive(Clone, Copy)]
pub struct Windows<const LEN: usize> {
    base: *mut u8,
    starts: u64,
}

// SAFETY: as for `SharedBytes`.
unsafe impl<const LEN: usize> Send for Windows<LEN> {}
// SAFETY: as for `SharedBytes`.
unsafe impl<const LEN: usize> Sync for Windows<LEN> {}

impl<const LEN: usize> Windows<LEN> {
    /// A window starts below this.
    pub fn starts(self) -> u64 {
        self.starts
    }

    /// The `LEN` bytes at `at`.
    #[inline(always)]
    pub fn at(self, at: Offset) -> Option<SharedBytes> {
        (at.0 < self.starts)
            .then_some(SharedBytes { base: self.base.wrapping_add(at.0 as usize), len: LEN as u64 })
    }
}

/// # Safety
/// The bytes must be mapped, and `T` an integer.
#[inline(always)]
unsafe fn load<T: Copy>(address: *const u8) -> T {
    // SAFETY: the caller checked the range, and only integers are read.
    unsafe { ptr::read_volatile(address.cast::<Unaligned<T>>()).0 }
}

/// `memcpy`, inline for the sizes of most keys, short replies and the first line of a chunk.
#[inline(always)]
pub(crate) unsafe fn copy(source: *const u8, target: *mut u8, len: usize) {
    #[inline(always)]
    unsafe fn both_ends<const N: usize>(source: *const u8, target: *mut u8, len: usize) {
        // SAFETY: `N <= len`, so both copies lie within the caller's ranges.
        unsafe {
            ptr::copy_nonoverlapping(source, target, N);
            ptr::copy_nonoverlapping(source.add(len - N), target.add(len - N), N);
        }
    }
    // SAFETY: the caller gives two distinct ranges of `len` bytes.
    unsafe {
        match len {
            0 => {}
            1 => both_ends::<1>(source, target, len),
            8..=16 => both_ends::<8>(source, target, len),
            32..=64 => both_ends::<32>(source, target, len),
            _ => ptr::copy_nonoverlapping(source, target, len),
        }
    }
}
