//! The counters that a store reports.

use super::Engine;
use super::counters::Count;
use nibble_compactor::State;
use nibble_layout::stats::Stats;
use std::sync::atomic::Ordering::Relaxed;

impl Engine {
    pub fn stats(&self) -> Stats {
        let (logs, plan, budget) = (&self.logs, &self.logs.plan, &self.logs.budget);
        self.leases.reap(logs, false);
        let (leases, leased_bytes) = self.leases.pinned();
        let dead_on = |socket| {
            let segments = logs.segments_of(socket).map(|segment| logs.usage(segment));
            segments
                .filter(|usage| usage.state() != State::Free)
                .map(|usage| usage.dead() as u64)
                .sum::<u64>()
        };
        let mut stats = Stats::default();
        for (name, value) in [
            ("keys", self.total(Count::Keys)),
            ("live_bytes", self.total(Count::Payload)),
            ("budget_bytes", plan.budget),
            ("used_bytes", plan.budget - budget.available()),
            ("dead_bytes", plan.sockets().map(dead_on).sum()),
            ("cached_bytes", budget.cached()),
            ("index_bytes", self.index_bytes() as u64),
            ("index_slots", self.index_slots() as u64),
            ("index_rebuilds", self.growth.rebuilds.load(Relaxed) as u64),
            ("segment_bytes", plan.segment as u64),
            ("clients", self.clients.load(Relaxed)),
            ("leases", leases as u64),
            ("leased_bytes", leased_bytes as u64),
            ("lease_limit_bytes", self.leases.limit as u64),
            ("writes", self.total(Count::Writes)),
            ("writes_in_place", self.total(Count::InPlace)),
            ("writer_stalls", budget.stalls.load(Relaxed)),
            ("appended_bytes", self.total(Count::Appended)),
            ("copied_bytes", self.total(Count::Copied)),
            ("segments_reclaimed", self.reclaimed.load(Relaxed)),
            ("expired", self.total(Count::Expired)),
            ("evicted", self.total(Count::Evicted)),
        ] {
            stats.add(name, value);
        }
        for (id, socket) in plan.sockets().zip(logs.topology.sockets()) {
            stats.add(format!("node{}_used_bytes", socket.node), logs.used_on(id));
            stats.add(format!("node{}_dead_bytes", socket.node), dead_on(id));
        }
        stats
    }
}
