//! Reclaims the space of dead records, as the Nibble paper describes: an epoch table of clock
//! readings, and for each socket a thread that empties the segments of highest benefit.
//!
//! This crate knows the store only as a [`Log`]. It is internal to Nibble and has no stable API.

mod choice;
mod epoch;
mod queue;
mod usage;
mod worker;

pub use choice::Demand;
pub use epoch::{Epochs, Guard};
pub use queue::ReclamationQueue;
pub use usage::{Origin, SegmentId, State, Usage};
pub use worker::{Compactor, Log, Survey, Treatment};
