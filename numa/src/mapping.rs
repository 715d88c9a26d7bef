//! A range of address space that is reserved up front, with files mapped into it.

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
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

/// What becomes of stores to a mapped file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// They reach the file, and are durable after [`Mapping::sync`].
    Shared,
    /// They are durable once flushed from the CPU's caches: `MAP_SYNC`, which needs DAX.
    Synchronous,
    /// They stay in this process. The file may be read-only.
    Private,
}

impl Sharing {
    fn flags(self) -> i32 {
        match self {
            Self::Shared => libc::MAP_SHARED,
            Self::Synchronous => libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC,
            Self::Private => libc::MAP_PRIVATE | libc::MAP_NORESERVE,
        }
    }

    /// Whether `file` can be mapped in this way.
    pub fn suits(self, file: &File) -> bool {
        let (len, descriptor) = (page_size(), file.as_raw_fd());
        // SAFETY: the kernel picks unused addresses, and they are given up at once.
        unsafe {
            let address =
                libc::mmap(ptr::null_mut(), len, libc::PROT_READ, self.flags(), descriptor, 0);
            address != libc::MAP_FAILED && libc::munmap(address, len) == 0
        }
    }
}

/// The range. It starts at a multiple of [`HUGE_PAGE`], and reads as zero where nothing is mapped.
///
/// Its files are left out of core dumps, and a forked child does not inherit them.
pub struct Mapping {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping hands out raw pointers only, and its own methods are system calls.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

fn checked(address: *mut libc::c_void) -> io::Result<*mut libc::c_void> {
    if address == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(address) }
}

impl Mapping {
    /// Reserves `len` bytes.
    pub fn reserve(len: usize) -> io::Result<Self> {
        let len = len.next_multiple_of(page_size());
        let nothing = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the first call picks unused addresses, and the others stay within them.
        unsafe {
            let spare =
                libc::mmap(ptr::null_mut(), len + HUGE_PAGE, libc::PROT_READ, nothing, -1, 0);
            let spare = checked(spare).map_err(name_address_limit)?;
            let skip = spare.addr().next_multiple_of(HUGE_PAGE) - spare.addr();
            libc::munmap(spare, skip);
            libc::munmap(spare.add(skip + len), HUGE_PAGE - skip);
            Ok(Self { base: NonNull::new_unchecked(spare.add(skip).cast()), len })
        }
    }

    /// Maps the start of `file` over `range`, for reading and writing.
    pub fn place(&mut self, range: Range<usize>, file: &File, sharing: Sharing) -> io::Result<()> {
        let (writable, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, sharing.flags() | libc::MAP_FIXED);
        // SAFETY: the range is ours, and nothing borrows `self`.
        checked(unsafe {
            libc::mmap(self.address(&range), range.len(), writable, flags, file.as_raw_fd(), 0)
        })?;
        self.advise(range.clone(), libc::MADV_DONTDUMP)?;
        Ok(self.advise(range, libc::MADV_DONTFORK)?)
    }

    /// The addresses.
    pub fn memory(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.base, self.len)
    }

    /// Has the pages of `range` come from NUMA node `node`, whoever touches them first. If the node
    /// runs out, the kernel takes the nearest and kills nothing. Where binding is forbidden, as in
    /// many containers, this warns once.
    pub fn bind(&self, range: Range<usize>, node: usize) {
        if let Err(error) = self.try_bind(range, node) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!(
                    "cannot bind memory to node {node} (mbind: {error}); the kernel will place it"
                )
            });
        }
    }

    /// The same, with the error instead of a warning.
    pub fn try_bind(&self, range: Range<usize>, node: usize) -> nix::Result<()> {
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
        Errno::result(result).map(drop)
    }

    /// Takes the pages of `range` now, as huge pages wherever it covers a whole one.
    pub fn commit(&self, range: Range<usize>) -> io::Result<()> {
        let mut at = range.start / page_size() * page_size();
        while at < range.end {
            let end = (at + 1).next_multiple_of(HUGE_PAGE).min(range.end);
            if end - at == HUGE_PAGE {
                self.make_huge(at)?;
            }
            self.populate(at..end, libc::MADV_POPULATE_WRITE)?;
            at = end;
        }
        Ok(())
    }

    /// Asks for one huge page at `at`. Returns whether the kernel gave it.
    pub fn make_huge(&self, at: usize) -> io::Result<bool> {
        // MADV_HUGEPAGE does nothing for shared memory by default, but a collapse works (Linux 6.1)
        // once the range has a page.
        self.populate(at..at + page_size(), libc::MADV_POPULATE_WRITE)?;
        Ok(self.advise(at..at + HUGE_PAGE, MADV_COLLAPSE).is_ok())
    }

    /// Maps the pages of `range` for reading, in one call. A file that cannot be read fails here,
    /// where a load would raise SIGBUS.
    pub fn prepare_to_read(&self, range: Range<usize>) -> io::Result<()> {
        self.populate(range.start / page_size() * page_size()..range.end, libc::MADV_POPULATE_READ)
    }

    fn populate(&self, range: Range<usize>, advice: i32) -> io::Result<()> {
        match self.advise(range, advice) {
            // Before Linux 5.14, pages come when they are first touched.
            Ok(()) | Err(Errno::EINVAL | Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits until the stores to `range` are on the file's device.
    pub fn sync(&self, range: Range<usize>) -> io::Result<()> {
        let range = range.start / page_size() * page_size()..range.end;
        // SAFETY: the range is ours, and its contents do not change.
        Errno::result(unsafe { libc::msync(self.address(&range), range.len(), libc::MS_SYNC) })?;
        Ok(())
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

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and users of `memory` keep the mapping alive.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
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
