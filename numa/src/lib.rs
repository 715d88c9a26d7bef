//! What Nibble needs of the machine: its sockets, the current core and time, and bound memory.
//!
//! This crate is internal to Nibble and has no stable API.

mod clock;
pub mod host;
mod region;
mod topology;

pub use clock::{Clock, Stamp, current_core};
pub use region::{HUGE_PAGE, Region, page_size};
pub use topology::{CoreId, Socket, SocketId, Topology};
