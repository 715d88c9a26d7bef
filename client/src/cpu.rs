//! Which CPU this thread is on, as cheaply as can be.

/// A way of asking.
#[derive(Clone, Copy)]
pub(crate) struct Cpu {
    has_rdpid: bool,
}

impl Cpu {
    #[cfg(target_arch = "x86_64")]
    #[allow(unused_unsafe, reason = "CPUID is unsafe to call in older compilers")]
    pub fn detect() -> Self {
        use std::arch::x86_64::{__cpuid, __cpuid_count};
        // SAFETY: every x86-64 CPU has CPUID, and the second leaf is read only if it is there.
        Self { has_rdpid: unsafe { __cpuid(0).eax >= 7 && __cpuid_count(7, 0).ecx & 1 << 22 != 0 } }
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn detect() -> Self {
        Self { has_rdpid: false }
    }

    /// A number whose low 12 bits are the CPU that this thread was on a moment ago.
    #[inline(always)]
    pub fn hint(self) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if self.has_rdpid {
            let id: u64;
            // SAFETY: CPUID has shown the instruction. Linux sets it to `node << 12 | cpu`.
            unsafe {
                std::arch::asm!("rdpid {}", out(reg) id, options(nomem, nostack, preserves_flags))
            };
            return id as u32;
        }
        current()
    }
}

/// The CPU that this thread was on a moment ago.
#[inline]
pub(crate) fn current() -> u32 {
    // SAFETY: the call has no preconditions.
    unsafe { libc::sched_getcpu() as u32 }
}
