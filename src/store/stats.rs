//! The counters that a store reports.

use super::Engine;
use super::counters::Count;
use nibble_compactor::State;
use nibble_layout::stats::Stats;
use nibble_numa::SocketId;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

/// What is reported for each node, as `node0_used_bytes` and so on.
const OF_NODES: [&str; 7] = [
    "used_bytes",
    "live_bytes",
    "dead_bytes",
    "free_bytes",
    "copied_bytes",
    "segments_reclaimed",
    "writer_stalls",
];

impl Engine {
    /// The figures of one log, in the order of [`OF_NODES`]. Counts its segments by tenths of use.
    fn stats_of(&self, socket: SocketId, tenths: &mut [u64; 10]) -> [u64; 7] {
        let (logs, work) = (&self.logs, self.logs.work(socket));
        let heads = logs
            .plan
            .sockets()
            .flat_map(|socket| logs.writers_of(socket).chain([logs.survivors_of(socket)]));
        let open: BTreeMap<_, _> =
            heads.filter_map(|head| logs.head(head).tip()).map(|(id, used)| (id.0, used)).collect();
        let (mut live, mut dead) = (0, 0);
        for (id, usage) in logs
            .segments_of(socket)
            .map(|id| (id, logs.usage(id)))
            .filter(|(_, usage)| usage.state() != State::Free)
        {
            let own = open.get(&id.0).map_or(usage.live(), |used| {
                used.saturating_sub(logs.plan.first_record + usage.dead())
            });
            (live, dead) = (live + (own + usage.attached()) as u64, dead + usage.dead() as u64);
            tenths[(own * 10 / logs.plan.segment).min(9)] += 1;
        }
        let free = logs.room_on(socket).min(logs.budget.available());
        let [copied, reclaimed, stalls] =
            [&work.copied, &work.reclaimed, &work.stalls].map(|count| count.load(Relaxed));
        [logs.used_on(socket), live, dead, free, copied, reclaimed, stalls]
    }

    pub fn stats(&self) -> Stats {
        let (logs, plan, budget) = (&self.logs, &self.logs.plan, &self.logs.budget);
        logs.budgets().for_each(|budget| budget.settle());
        self.leases.reap(logs, false);
        let (leases, leased_bytes) = self.leases.pinned();
        let (mut nodes, mut tenths) = (BTreeMap::<_, [u64; 7]>::new(), [0; 10]);
        for socket in plan.sockets() {
            let sums = nodes.entry(plan.sites[socket.0].node).or_default();
            sums.iter_mut()
                .zip(self.stats_of(socket, &mut tenths))
                .for_each(|(sum, more)| *sum += more);
        }
        let [_, _, dead, _, copied, reclaimed, stalls] =
            std::array::from_fn(|nth| nodes.values().map(|node| node[nth]).sum());
        let (mut stats, (keys, payload, is_exact)) = (Stats::default(), self.estimate());
        for (name, value) in [
            ("keys", keys),
            ("payload_bytes", payload),
            ("memory_limit_bytes", plan.budget),
            ("memory_used_bytes", plan.budget - logs.dram.limit() + logs.dram.used()),
            ("dead_bytes", dead),
            ("memory_cached_bytes", budget.cached()),
            ("index_bytes", self.index_bytes() as u64),
            ("index_slots", self.index_slots() as u64),
            ("index_rebuilds", self.growth.rebuilds.load(Relaxed) as u64),
            ("segment_bytes", plan.segment as u64),
            ("clients", self.clients.load(Relaxed)),
            ("views", leases as u64),
            ("view_bytes", leased_bytes as u64),
            ("view_limit_bytes", self.leases.limit as u64),
            ("writes", self.total(Count::Writes)),
            ("writes_in_place", self.total(Count::InPlace)),
            ("writer_stalls", stalls),
            ("appended_bytes", self.total(Count::Appended)),
            ("copied_bytes", copied),
            ("segments_reclaimed", reclaimed),
            ("expired_keys", self.total(Count::Expired)),
            ("evicted_keys", self.total(Count::Evicted)),
        ] {
            stats.add(name, value);
        }
        if logs.memory.pools().is_some() {
            stats.add("pool_limit_bytes", budget.limit());
            stats.add("pool_used_bytes", budget.used());
        }
        if let Some(durable) = &logs.durable {
            stats.add("keys_exact", is_exact.into());
            stats.add("memory_keys", self.resident_keys());
            stats.add("has_cold_keys", self.is_partial().into());
            stats.add("spilled_keys", self.total(Count::Spilled));
            stats.add("cold_lookups", self.total(Count::ColdLookups));
            stats.add("cold_reads", self.total(Count::ColdReads));
            durable.add_to(&mut stats);
        }
        for (node, figures) in nodes {
            OF_NODES
                .iter()
                .zip(figures)
                .for_each(|(name, value)| stats.add(format!("node{node}_{name}"), value));
        }
        (0..)
            .zip(tenths)
            .for_each(|(nth, count)| stats.add(format!("segments_bucket{nth}"), count));
        self.more_stats.get().inspect(|add| add(&mut stats));
        stats
    }
}
