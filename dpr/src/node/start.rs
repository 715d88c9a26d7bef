//! Starting a node, if its directory and etcd belong together.

use super::Node;
use crate::config::Config;
use crate::grants::Grants;
use crate::history::History;
use crate::id::{Incarnation, NodeId};
use crate::membership::Membership;
use crate::message::Action;
use crate::rule::Rule;
use crate::session::Session;
use crate::step::Outbox;
use crate::view::View;
use std::fmt;
use std::time::Duration;

/// Why a node must not start. If it did, it could delete its own data or its replicas'.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartError {
    /// The directory is of another cluster.
    OtherCluster,
    /// The directory is of another node.
    OtherNode,
    /// The directory has seen a world-line that etcd has not.
    EtcdIsBehind,
    /// The node has had a directory, and now has none.
    DirectoryLost,
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherCluster => "the data directory belongs to another cluster",
            Self::OtherNode => "the data directory belongs to another node",
            Self::EtcdIsBehind => "etcd holds an earlier state than the data directory has seen",
            Self::DirectoryLost => "this node has held a shard, but its data directory is empty",
        })
    }
}

impl std::error::Error for StartError {}

impl Node {
    /// Starts an incarnation. `history` is the last one saved, if any. A node that is refused must
    /// not stay among the running nodes in etcd.
    ///
    /// `view` must come from a linearizable read made after the earlier incarnation had ended.
    pub fn start(
        config: Config,
        (id, incarnation): (NodeId, Incarnation),
        history: Option<History>,
        view: View,
        now: Duration,
    ) -> Result<Self, StartError> {
        check(id, history.as_ref(), &view.membership)?;
        let (cluster, world_line) = (view.membership.cluster, view.membership.world_line);
        let mut node = Self {
            id,
            incarnation,
            config,
            shard: view.membership.shard_of(id),
            view,
            primary: None,
            grants: Grants::new(now, config.lease),
            session: Session::new(world_line),
            saved: history.as_ref().map(|history| history.world_line),
            history: history.unwrap_or(History::new(cluster, id, world_line)),
            failed: Vec::new(),
            stopping: false,
            handing_over: false,
            outbox: Outbox::default(),
        };
        if node.history.world_line < world_line {
            node.enter_world_line(false);
        } else if node.saved.is_none() {
            node.outbox.actions.push(Action::SaveHistory(node.history.clone()));
        }
        node.find_failed();
        Ok(node)
    }
}

fn check(id: NodeId, history: Option<&History>, membership: &Membership) -> Result<(), StartError> {
    let is_enrolled = membership.shards.values().any(|record| record.enrolled.contains(&id));
    match history {
        Some(it) if it.cluster != membership.cluster => Err(StartError::OtherCluster),
        Some(it) if it.node != id => Err(StartError::OtherNode),
        Some(it) if it.world_line > membership.world_line => Err(StartError::EtcdIsBehind),
        None if is_enrolled && Rule::LostDirectoryIsRefused.holds() => {
            Err(StartError::DirectoryLost)
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClusterId, WorldLine};

    #[test]
    fn a_directory_of_another_cluster_or_node_or_of_a_later_time_is_refused() {
        let membership = Membership::new(ClusterId(1), &[vec![NodeId(0)]], 8).unwrap();
        let start = |cluster, node, world_line| {
            let history = History::new(ClusterId(cluster), NodeId(node), WorldLine(world_line));
            check(NodeId(0), Some(&history), &membership)
        };
        assert_eq!(start(1, 0, 0), Ok(()));
        assert_eq!(start(2, 0, 0), Err(StartError::OtherCluster));
        assert_eq!(start(1, 1, 0), Err(StartError::OtherNode));
        assert_eq!(start(1, 0, 1), Err(StartError::EtcdIsBehind));
    }
}
