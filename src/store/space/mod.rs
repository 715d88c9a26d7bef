//! The memory budget, and waiting for room in it.

mod account;
mod budget;
mod charge;
mod gauge;
mod progress;

pub(crate) use account::{Account, Claim};
pub(crate) use budget::{Budget, Need, TRANSFER_GRACE};
pub(crate) use charge::{Charge, Headroom, Term};
pub(crate) use progress::{Halt, Progress};
