//! The host's part in a move of slots: it copies the keys.

use super::events::{Import, Input};
use super::world::World;
use crate::{NodeId, Slot};
use rand::RngExt;

impl World {
    /// An operator starts a move through `node`, whose view may be old.
    pub fn start_move(&mut self, node: NodeId) {
        let first = self.any_slot();
        let slots = first..Slot(first.0 + self.rng.random_range(1..=2));
        let target = self.any_shard();
        if let Ok(transaction) = self.process(node).node.view().start_move(slots, target) {
            self.propose(node, &transaction);
        }
    }

    pub fn abort_move(&mut self, node: NodeId) {
        let view = self.process(node).node.view();
        if let Some(transaction) = view.membership.moves.first().map(|it| view.abort_move(it.id)) {
            self.propose(node, &transaction);
        }
    }

    /// A source sends its keys again and again, and at some point pauses the slots.
    pub fn export_slots(&mut self, node: NodeId) {
        let may_pause = self.rng.random_bool(0.3);
        let process = self.process(node);
        let Some((shard, _)) = process.node.term() else { return };
        let membership = process.node.view().membership.clone();
        let Some(moving) = membership.move_of(shard).filter(|it| it.source == shard) else {
            return;
        };
        if may_pause && process.node.pause_slots(moving.id) {
            process.paused_move = Some(moving.id);
        }
        let is_last = process.paused_move == Some(moving.id);
        let values = process.store.values.range(moving.slots.clone());
        let values = values.map(|(&slot, &value)| (slot, value)).collect();
        if let Some((target, stamp)) = membership.primary_of(moving.target).zip(self.stamp(node)) {
            self.send(
                node,
                target,
                Input::Import(Import { id: moving.id, stamp, values, is_last }),
            );
        }
    }

    pub fn import_slots(&mut self, node: NodeId, import: Import) {
        let is_full = self.goes_wrong(0.02);
        let process = self.process(node);
        if !process.node.is_importing(import.id)
            || process.node.accept_request(import.stamp, &mut process.store).is_err()
        {
            return;
        }
        process.exchanged = process.exchanged.max(import.stamp);
        if is_full {
            process.node.fail_import(import.id);
        } else {
            import.values.into_iter().for_each(|(slot, value)| process.store.write(slot, value));
        }
        if import.is_last {
            process.node.finish_import(import.id, &process.store);
        }
    }
}
