//! The allocator for in-process peers: mimalloc, which puts them on huge pages as the daemon does with
//! its own memory. With `NIBBLE_BENCH_MALLOC` set it is the system's, which most programs have.

use mimalloc::MiMalloc;
use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::LazyLock;

pub struct ForPeers;

static CHOSEN: LazyLock<&(dyn GlobalAlloc + Sync)> = LazyLock::new(|| {
    // SAFETY: nothing changes the environment. Unlike `std::env`, this call does not allocate.
    if unsafe { libc::getenv(c"NIBBLE_BENCH_MALLOC".as_ptr()) }.is_null() {
        &MiMalloc
    } else {
        &System
    }
});

// SAFETY: every call goes to the same allocator.
unsafe impl GlobalAlloc for ForPeers {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller says.
        unsafe { CHOSEN.alloc(layout) }
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        // SAFETY: as the caller says.
        unsafe { CHOSEN.dealloc(address, layout) }
    }
}
