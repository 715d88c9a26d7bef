//! Every byte that two Nibble processes share, and the protocols that make sharing them safe.
//!
//! This crate does no I/O. It is internal to Nibble and has no stable API.

pub mod bytes;
mod clock;
pub mod commit;
pub mod error;
pub mod hash;
pub mod index;
pub mod limits;
pub mod pipeline;
pub mod record;
pub mod ring;
pub mod spin;
pub mod stats;
pub mod sync;
pub mod tally;
pub mod wake;
pub mod wire;

// These lay atomics over mapped memory, which loom's atomics do not allow.
#[cfg(not(loom))]
pub mod channel;
#[cfg(not(loom))]
pub mod image;
#[cfg(not(loom))]
pub mod read;
#[cfg(not(loom))]
pub mod recency;
#[cfg(not(loom))]
pub mod shape;
#[cfg(not(loom))]
pub mod stages;
#[cfg(not(loom))]
pub mod status;
#[cfg(not(loom))]
pub mod target;

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("Nibble needs a 64-bit little-endian target");

/// The size of a huge page. Shared mappings start at a multiple of it.
pub const HUGE_PAGE: usize = 2 << 20;

/// A byte position in the log space, which holds the segments and extents of every socket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub u64);

impl Offset {
    /// Lies beyond any log, so every bounds check refuses it.
    pub const NOWHERE: Self = Self(u64::MAX);
}

impl std::ops::Add<usize> for Offset {
    type Output = Self;

    #[inline(always)]
    fn add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes as u64))
    }
}
