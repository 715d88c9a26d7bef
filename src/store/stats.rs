//! The counters that a store reports.

use super::Engine;
use super::counters::Count;
use nibble_compactor::State;
use nibble_layout::stats::Stats;
use std::collections::BTreeSet;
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
            ("used_bytes", plan.budget - logs.dram.limit() + logs.dram.used()),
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
            ("writer_stalls", logs.budgets().map(|budget| budget.stalls.load(Relaxed)).sum()),
            ("appended_bytes", self.total(Count::Appended)),
            ("copied_bytes", self.total(Count::Copied)),
            ("segments_reclaimed", self.reclaimed.load(Relaxed)),
            ("expired", self.total(Count::Expired)),
            ("evicted", self.total(Count::Evicted)),
        ] {
            stats.add(name, value);
        }
        if logs.memory.pools().is_some() {
            stats.add("pool_bytes", budget.limit());
            stats.add("pool_used_bytes", budget.used());
        }
        for node in BTreeSet::from_iter(plan.sites.iter().map(|site| site.node)) {
            let own = || plan.sockets().filter(|socket| plan.sites[socket.0].node == node);
            stats.add(
                format!("node{node}_used_bytes"),
                own().map(|socket| logs.used_on(socket)).sum(),
            );
            stats.add(format!("node{node}_dead_bytes"), own().map(dead_on).sum());
        }
        stats
    }
}
