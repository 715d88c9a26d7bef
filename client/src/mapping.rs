//! A range of address space that this process owns, with descriptors mapped into it.

use nibble_layout::HUGE_PAGE;
use nibble_layout::error::{Error, Result};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use std::ffi::c_void;
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;

pub(crate) const READ: ProtFlags = ProtFlags::PROT_READ;
pub(crate) const WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);
const NOTHING: MapFlags = MapFlags::MAP_PRIVATE.union(MapFlags::MAP_NORESERVE);

pub(crate) fn page_size() -> usize {
    let size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
    size.ok().flatten().map_or(4096, |size| size as usize)
}

/// The range. It is left out of core dumps, and reads as zero where nothing is mapped.
pub(crate) struct Mapping {
    reserved: NonNull<[u8]>,
    /// Where the range starts in `reserved`.
    skip: usize,
    len: usize,
}

// SAFETY: a mapping hands out raw pointers only, and its own methods are system calls.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Reserves `len` bytes. A large range starts `phase` bytes into a huge page, as its file will,
    /// so that the kernel can map the daemon's huge pages whole.
    pub fn reserve(len: usize, phase: usize) -> Result<Self> {
        let slack = if len >= HUGE_PAGE { HUGE_PAGE } else { 0 };
        let total = NonZero::new(len + slack).ok_or_else(|| Error::protocol("nothing to map"))?;
        // SAFETY: the kernel picks unused addresses.
        let start = unsafe { mmap_anonymous(None, total, READ, NOTHING) }.map_err(|cause| {
            Error::os(
                format!("reserve {} MiB of address space (see ulimit -v)", len.div_ceil(1 << 20)),
                cause,
            )
        })?;
        let skip = if slack > 0 { phase.wrapping_sub(start.addr().get()) % HUGE_PAGE } else { 0 };
        Ok(Self { reserved: NonNull::slice_from_raw_parts(start.cast(), total.get()), skip, len })
    }

    /// Maps `len` bytes of `file`, from `offset`.
    pub fn of(file: &OwnedFd, offset: usize, len: usize, protection: ProtFlags) -> Result<Self> {
        let mapping = Self::reserve(len, offset)?;
        mapping.place(0..len, file, offset, protection)?;
        Ok(mapping)
    }

    /// The addresses of `range`.
    pub fn memory(&self, range: Range<usize>) -> NonNull<[u8]> {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range lies within the reservation.
        NonNull::slice_from_raw_parts(
            unsafe { self.reserved.cast().add(self.skip + range.start) },
            range.len(),
        )
    }

    /// All the addresses.
    pub fn all(&self) -> NonNull<[u8]> {
        self.memory(0..self.len)
    }

    /// Maps `file` over `range`.
    pub fn place(
        &self,
        range: Range<usize>,
        file: &OwnedFd,
        offset: usize,
        protection: ProtFlags,
    ) -> Result<()> {
        let (Some(len), at) = (NonZero::new(range.len()), self.memory(range.clone()).addr()) else {
            return Ok(());
        };
        // SAFETY: the range is ours, and its users expect contents that change under them.
        unsafe {
            mmap(
                Some(at),
                len,
                protection,
                MapFlags::MAP_SHARED | MapFlags::MAP_FIXED,
                file,
                offset as i64,
            )
        }
        .map_err(|cause| Error::os("map the daemon's memory", cause))?;
        self.advise(range, MmapAdvise::MADV_DONTDUMP)
    }

    /// Replaces `range` with zeroes, in one step, and so lets go of the file behind it.
    pub fn blank(&self, range: Range<usize>, protection: ProtFlags) -> Result<()> {
        let (Some(len), at) = (NonZero::new(range.len()), self.memory(range.clone()).addr()) else {
            return Ok(());
        };
        // SAFETY: as in `place`.
        unsafe { mmap_anonymous(Some(at), len, protection, NOTHING | MapFlags::MAP_FIXED) }
            .map_err(|cause| Error::os("map empty memory", cause))?;
        self.advise(range, MmapAdvise::MADV_DONTDUMP)
    }

    /// Says how `range` is treated by core dumps or `fork`.
    pub fn advise(&self, range: Range<usize>, advice: MmapAdvise) -> Result<()> {
        let memory = self.memory(range);
        // SAFETY: the range is ours, and such advice changes nothing in this process.
        unsafe { madvise(memory.cast::<c_void>(), memory.len(), advice) }
            .map_err(|cause| Error::os("set up a mapping", cause))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and users of `memory` keep the mapping alive.
        let _ = unsafe { munmap(self.reserved.cast(), self.reserved.len()) };
    }
}
