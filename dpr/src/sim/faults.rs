//! Injects the scenario's faults, at random times and with no regard for recovery under way.

use super::events::Event;
use super::scenario::Fault;
use super::world::World;
use super::{Checked, ms};
use crate::{Incarnation, Node, NodeId};
use rand::RngExt;
use rand::seq::IndexedRandom;
use std::time::Duration;

impl World {
    pub fn inject_fault(&mut self) -> Checked {
        let Some(&fault) = self.scenario.faults.choose(&mut self.rng) else { return Ok(()) };
        if self.is_healed() {
            return Ok(());
        }
        let next = self.up_to(2 * self.scenario.fault_interval);
        self.after(next, Event::Fault);

        let (node, until) = (self.any_node(), self.now + self.outage());
        match fault {
            Fault::CutLink => {
                let to = self.any_node();
                self.link_down_until.insert((node, to), until);
            }
            Fault::Isolate => self.host(node).isolated_until = until,
            Fault::CutOffEtcd => self.host(node).without_etcd_until = until,
            Fault::ExpireLease => self.change_etcd(|etcd| etcd.expire(|it, _| it == node))?,
            Fault::StallWatch => self.host(node).watch_stalled_until = until,
            Fault::StallDisk => self.host(node).disk_stalled_until = until,
            Fault::EtcdOutage => self.etcd_down_until = until,
            _ if self.host(node).process.is_none() => {}
            Fault::Crash => self.exit(node),
            Fault::StoreFailure => {
                let process = self.process(node);
                process.store.has_failed |= process.node.term().is_some();
            }
            Fault::StartEmpty => self.start_empty(node)?,
            Fault::Pause => self.host(node).paused_until = until,
            Fault::Stop => self.process(node).node.stop(),
            Fault::Move => self.start_move(node),
            Fault::AbortMove => self.abort_move(node),
            Fault::HandOver => self.hand_over(node),
            Fault::AddShard => self.plan_to_grow(),
            Fault::RemoveShard => self.plan_to_shrink(),
            Fault::AddReplica => self.add_replica(node),
            Fault::RemoveNode => self.remove_node(node),
        }
        Ok(())
    }

    /// How long a fault lasts.
    pub fn outage(&mut self) -> Duration {
        let longest = *[20, 300, 1500].choose(&mut self.rng).unwrap();
        self.up_to(ms(longest))
    }

    /// If the node refuses to start, the operator gives it its directory back.
    fn start_empty(&mut self, node: NodeId) -> Checked {
        self.exit(node);
        let (view, run) = (self.etcd.view.clone(), Incarnation(self.host(node).runs + 1));
        if view.membership.shards.values().any(|record| record.enrolled.contains(&node))
            && Node::start(self.scenario.config, (node, run), None, view, self.clock(node)).is_ok()
        {
            let host = self.host(node);
            (host.disk, host.history) = Default::default();
        }
        self.check_disk(node)
    }

    pub fn any_node(&mut self) -> NodeId {
        NodeId(self.rng.random_range(0..self.scenario.nodes as u32))
    }
}
