//! Nameless shared memory: address space reserved up front, with pages taken and given back.

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::ptr::{self, NonNull};
use std::sync::Once;

/// The size of a huge page.
pub const HUGE_PAGE: usize = 2 << 20;

const MADV_COLLAPSE: i32 = 25;
const MPOL_PREFERRED: libc::c_long = 1;

/// The size of a small page.
pub fn page_size() -> usize {
    let size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
    size.ok().flatten().map_or(4096, |size| size as usize)
}

/// A memfd of a fixed length, mapped at a multiple of [`HUGE_PAGE`].
///
/// The mapping is left out of core dumps, and a forked child does not inherit it.
pub struct Region {
    file: File,
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: a region hands out raw pointers only, and its own methods are system calls.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    /// Reserves `len` bytes, which read as zero and take no memory yet.
    pub fn new(name: &str, len: usize) -> io::Result<Self> {
        let len = len.next_multiple_of(page_size());
        let file =
            File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(len as u64)?;
        // No holder of a descriptor can cut the memory from under another's mapping.
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        // Otherwise a read-only descriptor could be reopened for writing through /proc.
        file.set_permissions(Permissions::from_mode(0o400))?;
        let base = map_aligned(&file, len).map_err(name_address_limit)?;
        let region = Self { file, base, len };
        region.advise(0..len, libc::MADV_DONTDUMP)?;
        region.advise(0..len, libc::MADV_DONTFORK)?;
        Ok(region)
    }

    /// The mapping.
    pub fn memory(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.base, self.len)
    }

    /// The descriptor, which allows writing.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// A new open file description that allows reading only.
    pub fn open_read_only(&self) -> io::Result<OwnedFd> {
        Ok(File::open(format!("/proc/self/fd/{}", self.file.as_raw_fd()))?.into())
    }

    /// How much memory the kernel holds for the region.
    pub fn resident(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    /// Has the pages of `range` come from NUMA node `node`, whoever touches them first. If the node
    /// runs out, the kernel takes the nearest and kills nothing. Where binding is forbidden, as in
    /// many containers, this warns once.
    pub fn bind(&self, range: Range<usize>, node: usize) {
        let mut mask = vec![0u64; node / 64 + 2];
        mask[node / 64] = 1 << (node % 64);
        let (address, bits) = (self.address(&range), mask.len() * 64);
        // SAFETY: the range is ours, the mask has `bits` bits, and a policy changes no contents.
        let result = unsafe {
            libc::syscall(
                libc::SYS_mbind,
                address,
                range.len(),
                MPOL_PREFERRED,
                mask.as_ptr(),
                bits,
                0,
            )
        };
        if let Err(error) = Errno::result(result) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!(
                    "cannot bind memory to node {node} (mbind: {error}); the kernel will place it"
                )
            });
        }
    }

    /// Takes the pages of `range` now, as huge pages wherever it covers a whole one.
    pub fn commit(&self, range: Range<usize>) -> io::Result<()> {
        let page = page_size();
        let mut at = range.start / page * page;
        while at < range.end {
            let end = (at + 1).next_multiple_of(HUGE_PAGE).min(range.end);
            // MADV_HUGEPAGE does nothing for a memfd by default, but a collapse works (Linux 6.1)
            // once the range has a page.
            if end - at == HUGE_PAGE {
                self.populate(at..at + page)?;
                let _ = self.advise(at..end, MADV_COLLAPSE);
            }
            self.populate(at..end)?;
            at = end;
        }
        Ok(())
    }

    fn populate(&self, range: Range<usize>) -> io::Result<()> {
        match self.advise(range, libc::MADV_POPULATE_WRITE) {
            // Before Linux 5.14, pages come when they are first touched.
            Ok(()) | Err(Errno::EINVAL | Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Gives the pages of `range` back. It reads as zero afterwards.
    ///
    /// A part of a huge page may stay resident. The kernel must split that page, which it cannot
    /// while another thread is reading the rest, and then it writes zeroes and reports success.
    pub fn release(&self, range: Range<usize>) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if !range.is_empty()
            && let Err(error) = fallocate(&self.file, punch, range.start as i64, range.len() as i64)
        {
            tracing::warn!("cannot give {} bytes back to the kernel: {error}", range.len());
        }
    }

    fn address(&self, range: &Range<usize>) -> *mut libc::c_void {
        assert!(range.start <= range.end && range.end <= self.len);
        self.base.as_ptr().wrapping_add(range.start).cast()
    }

    fn advise(&self, range: Range<usize>, advice: i32) -> nix::Result<()> {
        // SAFETY: the range is ours, and no advice given in this file changes its contents.
        Errno::result(unsafe { libc::madvise(self.address(&range), range.len(), advice) }).map(drop)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and users of `memory` keep the region alive.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
    }
}

fn map_aligned(file: &File, len: usize) -> io::Result<NonNull<u8>> {
    let checked = |address| match address {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        address => Ok(address),
    };
    let nothing = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let (writable, shared) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
    // SAFETY: the first call picks unused addresses, and the others stay within them.
    unsafe {
        let spare =
            checked(libc::mmap(ptr::null_mut(), len + HUGE_PAGE, libc::PROT_NONE, nothing, -1, 0))?;
        let skip = spare.addr().next_multiple_of(HUGE_PAGE) - spare.addr();
        let base = checked(libc::mmap(spare.add(skip), len, writable, shared, file.as_raw_fd(), 0))
            .inspect_err(|_| _ = libc::munmap(spare, len + HUGE_PAGE))?;
        libc::munmap(spare, skip);
        libc::munmap(base.add(len), HUGE_PAGE - skip);
        Ok(NonNull::new_unchecked(base.cast()))
    }
}

fn name_address_limit(error: io::Error) -> io::Error {
    match getrlimit(Resource::RLIMIT_AS) {
        Ok((limit, _)) if limit != RLIM_INFINITY => io::Error::other(format!(
            "the address-space limit is {} MiB; lower --memory or raise ulimit -v",
            limit >> 20
        )),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_taken_and_given_back() {
        let region = Region::new("test", 1 << 30).unwrap();
        assert_eq!((region.resident(), region.memory().addr().get() % HUGE_PAGE), (0, 0));
        region.commit(HUGE_PAGE / 2..3 * HUGE_PAGE).unwrap();
        assert!((5 << 20..=6 << 20).contains(&region.resident()));
        region.release(0..3 * HUGE_PAGE);
        assert_eq!(region.resident(), 0);
    }

    #[test]
    fn descriptors_cannot_resize_and_read_only_ones_cannot_write() {
        use std::io::Write;
        let region = Region::new("test", 1 << 20).unwrap();
        assert!(region.file.set_len(0).is_err());
        assert!(File::from(region.open_read_only().unwrap()).write(b"x").is_err());
    }
}
