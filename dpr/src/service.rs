//! Which operations a node may carry out, and until when.

use crate::history::Rollback;
use crate::id::{ShardId, Slot};
use crate::membership::Membership;
use crate::number::WorldLine;
use crate::rule::Rule;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The kind of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It changes nothing.
    Read,
    /// It may change a key. The world-line is that of the request's stamp, or for a local client
    /// that of [`Node::check_client`](crate::Node::check_client). A write that waits keeps it.
    Write(WorldLine),
}

/// Why an operation was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// The node has just started or is rolling back. The daemon lets the operation wait.
    Recovering,
    /// The node is stopping, or is handing its shard to another node.
    Stopping,
    /// The node is not the primary of the slot's owner.
    NotOwner,
    /// The slot is being handed to another shard. The daemon lets the operation wait.
    Moving,
    /// A replica's lease has run out, so that another node may be the primary by now.
    NoLease,
    /// The oldest write outside the cut is too old. The daemon lets the write wait, and then fails it.
    Uncommitted,
    /// The request or reply is from before a failure.
    OlderWorldLine,
    /// The request is from after a failure that this node has yet to see. The daemon lets it wait.
    NewerWorldLine,
    /// There was a rollback since the client's last write.
    RolledBack(Rollback),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Recovering => "this node is recovering",
            Self::Stopping => "this node is stopping",
            Self::NotOwner => "this node does not serve the key's slot",
            Self::Moving => "the key's slot is moving to another shard",
            Self::NoLease => "this primary has not heard from one of its replicas",
            Self::Uncommitted => "the cluster has not committed this node's writes for too long",
            Self::OlderWorldLine => "a shard failed while the operation was under way",
            Self::NewerWorldLine => "this node has not yet learnt of a shard's failure",
            Self::RolledBack(Rollback { survived, exact, .. }) => {
                let are = if *exact { "are" } else { "may be" };
                return write!(f, "a shard failed: writes after commit {} {are} lost", survived.0);
            }
        })
    }
}

impl std::error::Error for Refusal {}

/// Which operations a node may carry out, and until when.
///
/// It stays safe however old it is, provided that the daemon replaces it after each call of the
/// node, before it takes that call's actions. So direct readers can use it while the daemon is stopped.
#[derive(Clone, Debug)]
pub struct Service(pub(crate) Result<Serving, Refusal>);

#[derive(Clone, Debug)]
pub(crate) struct Serving {
    pub membership: Arc<Membership>,
    pub shard: ShardId,
    pub paused: Option<Range<Slot>>,
    pub lease_until: Duration,
    pub writes_until: Duration,
}

impl Service {
    /// Why the node serves no slot. It says nothing of the lease: see [`Service::lease_until`].
    pub fn refusal(&self) -> Option<Refusal> {
        self.0.as_ref().err().copied()
    }

    /// The slots that the node owns but does not serve, since it is handing them to another shard.
    pub fn paused(&self) -> Option<Range<Slot>> {
        self.0.as_ref().ok()?.paused.clone()
    }

    /// The node serves only before this time: zero if it serves nothing, and [`Duration::MAX`] if
    /// it needs no lease.
    pub fn lease_until(&self) -> Duration {
        self.0.as_ref().map_or(Duration::ZERO, |serving| serving.lease_until)
    }

    /// Says whether an operation on a key of `slot` may run on this node's copy.
    ///
    /// From this call until the operation or batch has run and its reply has a stamp, the daemon
    /// makes no other call of the node. So the world-line never changes inside a batch.
    pub fn admit(&self, slot: Slot, access: Access, now: Duration) -> Result<(), Refusal> {
        let serving = self.0.as_ref().map_err(|refusal| *refusal)?;
        let is_late =
            matches!(access, Access::Write(begun_in) if begun_in < serving.membership.world_line);
        // The rollback that ends a write's wait may have lost the write before it.
        if is_late && Rule::WriteStaysInItsWorldLine.holds() {
            Err(Refusal::OlderWorldLine)
        } else if serving.membership.owner(slot) != Some(serving.shard) {
            Err(Refusal::NotOwner)
        } else if serving.paused.as_ref().is_some_and(|slots| slots.contains(&slot)) {
            Err(Refusal::Moving)
        } else if now >= serving.lease_until {
            Err(Refusal::NoLease)
        } else if access != Access::Read && now >= serving.writes_until {
            Err(Refusal::Uncommitted)
        } else {
            Ok(())
        }
    }
}
