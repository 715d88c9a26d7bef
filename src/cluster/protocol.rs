//! Holds the protocol's state machine, and what a node keeps under the same mutex.

use super::residency::Residency;
use nibble_dpr::{Node, Refusal, Slot};
use nibble_layout::error::Error;
use std::ops::Range;

/// What decides which slots are served: the membership's version, a refusal, and the paused slots.
type Served = (u64, Option<Refusal>, Option<Range<Slot>>);

pub(super) struct Protocol {
    pub node: Node,
    pub residency: Residency,
    /// Why a rollback has failed.
    pub failure: Option<Error>,
    /// What direct readers were last told.
    pub served: Option<Served>,
}

impl Protocol {
    pub fn new(node: Node) -> Self {
        Self { node, residency: Residency::default(), failure: None, served: None }
    }
}
