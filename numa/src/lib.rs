//! What Nibble needs of the machine: its sockets, the current core and time, bound memory, and
//! cache-line flushes.
//!
//! This crate is internal to Nibble and has no stable API.

mod clock;
mod flush;
pub mod host;
pub mod loan;
mod mapping;
mod region;
mod topology;

pub use clock::{Clock, Stamp, current_core};
pub use flush::{Flusher, LINE};
pub use mapping::{HUGE_PAGE, Mapping, Sharing, page_size};
pub use region::{Region, reopen_read_only};
pub use topology::{CoreId, Node, Socket, SocketId, Topology};
