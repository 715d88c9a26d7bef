//! The daemon around a node: it hands the node its inputs, and carries out its actions.

use super::Checked;
use super::etcd::Etcd;
use super::events::{Event, Input};
use super::store::Store;
use super::world::{Process, World};
use crate::{Action, CommitNumber, Incarnation, Message, Node, NodeId, View};
use std::collections::VecDeque;
use std::time::Duration;

impl World {
    pub fn tick(&mut self, node: NodeId) -> Checked {
        self.after(self.scenario.tick, Event::Tick(node));
        let now = self.now;
        if self.host(node).process.is_none() {
            if now < self.host(node).down_until || !self.reaches_etcd(node) {
                return Ok(());
            }
            self.start(node);
        }
        if now < self.host(node).paused_until {
            return self.read_directly(node);
        }
        if self.reaches_etcd(node) {
            let (run, until) =
                (self.process(node).incarnation, self.now + self.scenario.etcd_lease);
            self.change_etcd(|etcd| etcd.renew(node, run, until))?;
        }
        self.notify(node);
        self.run_client(node)?;
        self.export_slots(node);
        self.step(node)
    }

    pub fn start(&mut self, id: NodeId) {
        let (config, view, now) = (self.scenario.config, self.etcd.view.clone(), self.clock(id));
        let truncates = self.scenario.rollback_truncates;
        let host = self.host(id);
        host.runs += 1;
        if host.history.is_none() {
            host.client.checked_in = view.membership.world_line;
        }
        let (incarnation, watched) = (Incarnation(host.runs), view.revision);
        let node = Node::start(config, (id, incarnation), host.history.clone(), view, now).unwrap();
        host.process = Some(Process {
            incarnation,
            service: node.service(),
            node,
            store: Store::recover(&host.disk, truncates),
            is_writing_log: false,
            watched,
            streamed: (CommitNumber::ZERO, Duration::ZERO),
            exchanged: CommitNumber::ZERO,
            uncommitted: VecDeque::new(),
            paused_move: None,
            handed_over: None,
        });
    }

    /// Ends a node's process, with all that is not on its disk.
    pub fn exit(&mut self, node: NodeId) {
        let down_until = self.now + self.outage();
        let host = self.host(node);
        (host.process, host.client.waiting) = (None, None);
        (host.down_until, host.paused_until) = (down_until, Duration::ZERO);
    }

    pub fn deliver(&mut self, node: NodeId, input: Input) -> Checked {
        if self.host(node).process.is_none() {
            return Ok(());
        }
        if let Some(rest) = self.host(node).paused_until.checked_sub(self.now) {
            let delay = rest + self.up_to(self.scenario.tick);
            self.after(delay, Event::Input(node, input));
            return Ok(());
        }
        let now = self.clock(node);
        let process = self.process(node);
        match input {
            Input::View(view) => self.observe(node, view)?,
            Input::Message(from, message) => {
                if let Message::Open { open, .. } = message {
                    process.exchanged = process.exchanged.max(open);
                }
                process.node.receive(from, message, &mut process.store, now);
            }
            Input::Stream(log) if process.node.term().is_none() => process.store.follow(&log),
            Input::LogWritten(run, log) if run == process.incarnation => {
                (process.is_writing_log, process.store.durable) = (false, log.number);
                self.host(node).disk = log;
                self.check_disk(node)?;
            }
            Input::HistoryWritten(run, history) if run == process.incarnation => {
                process.node.history_saved(history.world_line);
                let saved = &mut self.host(node).history;
                if saved.as_ref().is_none_or(|saved| saved.world_line < history.world_line) {
                    *saved = Some(history);
                }
            }
            Input::Request(request) => self.serve_request(node, request)?,
            Input::Waiting(request) => self.run_request(node, request)?,
            Input::Reply(reply) => self.take_reply(node, reply),
            Input::Import(import) => self.import_slots(node, import),
            Input::Stream(_) | Input::LogWritten(..) | Input::HistoryWritten(..) => {}
        }
        self.step(node)
    }

    /// Changes etcd, checks the result, and tells the nodes.
    pub fn change_etcd(&mut self, change: impl FnOnce(&mut Etcd)) -> Checked {
        let old = self.etcd.view.clone();
        change(&mut self.etcd);
        if self.etcd.view.revision > old.revision {
            self.etcd_changed_at = self.now;
            self.check_etcd(&old)?;
            self.nodes().for_each(|node| self.notify(node));
        }
        Ok(())
    }

    fn observe(&mut self, node: NodeId, view: View) -> Checked {
        let now = self.clock(node);
        let process = self.process(node);
        let (term, old) = (process.node.term(), process.node.view().membership.clone());
        let was_probing = process.node.is_probing();
        process.node.observe(view, &mut process.store, now);
        let new = process.node.view().membership.clone();

        if let Some(to) = process.store.rolled_back_to.take() {
            let may_depend = was_probing
                || process.exchanged > process.node.view().cut
                || new.frozen_cut(old.world_line).is_none();
            ensure!(process.node.term() != term || may_depend, "needless rollback on {node:?}");
            process.uncommitted.clear();
            if let Some((shard, _)) = self.process(node).node.term()
                && self.is_current_primary(node)
            {
                self.oracle.lose(shard, to);
            }
        }
        if new.world_line > old.world_line {
            self.process(node).exchanged = CommitNumber::ZERO;
        }
        self.check_no_foreign_keys(node)
    }

    fn step(&mut self, node: NodeId) -> Checked {
        let now = self.clock(node);
        let process = self.process(node);
        let actions = process.node.step(&mut process.store, now);
        process.service = process.node.service();
        let run = process.incarnation;
        self.check_one_server(node)?;
        for action in actions {
            match action {
                Action::Send(to, message) => self.send_message(node, to, message),
                Action::Propose(transaction) => {
                    self.check_stands_back(node, &transaction)?;
                    self.propose(node, &transaction);
                }
                Action::SaveHistory(history) => {
                    self.write(node, Input::HistoryWritten(run, history))
                }
            }
        }
        let process = self.process(node);
        if !process.is_writing_log
            && !process.store.has_failed
            && process.store.log.number != process.store.durable
        {
            process.is_writing_log = true;
            let log = process.store.log.clone();
            self.write(node, Input::LogWritten(run, log));
        }
        self.stream(node);
        if self.process(node).node.has_stopped() {
            self.counts.clean_stops += 1;
            self.exit(node);
        }
        Ok(())
    }

    fn write(&mut self, node: NodeId, done: Input) {
        let stall = self.host(node).disk_stalled_until.saturating_sub(self.now);
        let delay = stall + self.delay(self.scenario.disk_delay);
        self.after(delay, Event::Input(node, done));
    }

    /// A primary sends its log to its replicas: at once if it has grown, and again after a while.
    fn stream(&mut self, node: NodeId) {
        let (now, retry) = (self.now, self.scenario.config.retry);
        let process = self.process(node);
        let Some((shard, _)) = process.node.term() else { return };
        let log = process.store.log.clone();
        if process.streamed.0 != log.number || now >= process.streamed.1 + retry {
            process.streamed = (log.number, now);
            let membership = process.node.view().membership.clone();
            for &replica in membership.shards[&shard].nodes.iter().filter(|&&it| it != node) {
                self.send(node, replica, Input::Stream(log.clone()));
            }
        }
    }
}
