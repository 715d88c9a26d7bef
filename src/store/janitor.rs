//! The thread that does a store's slow chores: sizing the index, ending leases, returning memory.

use super::Engine;
use super::counters::Count;
use super::space::Budget;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(200);
/// A store that saw no write for this long gives back all the memory that it can.
const QUIET: Duration = Duration::from_secs(1);
/// Stray pages of the log are looked for once in this many seconds.
const STRAY_PERIOD: u32 = 10;

pub(super) fn run(engine: &Engine) {
    let (logs, budget) = (&engine.logs, &engine.logs.budget);
    let (mut last_second, mut seconds, mut last_writes) = (Instant::now(), 0, 0);
    let mut sampled_payload = 0;
    let is_open = || !engine.closed.load(Relaxed);
    let trim_index = || engine.shrink_index(true) || engine.drop_stranded();
    while is_open() {
        engine.tend_index(|| is_open() && !budget.compactors_are_spent());
        let payload = engine.total(Count::Payload);
        if std::mem::replace(&mut sampled_payload, payload) != payload {
            engine.sample_record_sizes();
        }

        logs.budgets().for_each(Budget::settle);
        let round = budget.round();
        let last_word = budget.compactors_are_spent() && !engine.awaits_transfer();
        if engine.leases.reap(logs, last_word) || last_word && trim_index() {
            budget.new_round();
        } else if last_word && budget.oldest().is_some_and(|(_, need)| !engine.can_meet(need)) {
            budget.report_spent(logs.plan.capacities.len(), round);
        } else if last_word {
            budget.new_round();
        }

        // With pools, only the index and transfers can give memory back.
        if let Some(dram) = logs.separate_dram()
            && let (round, Some((number, need))) = (dram.round(), dram.oldest())
        {
            if dram.available() >= need.bytes || trim_index() {
                dram.wake_waiters();
            } else if !dram.awaits_transfer(0) {
                dram.refuse(number, round);
            }
        }

        if last_second.elapsed() >= QUIET {
            let writes = engine.total(Count::Writes);
            engine.quiet.store(writes == last_writes, Relaxed);
            engine.shrink_index(false);
            logs.drop_cached(if writes == last_writes { 0 } else { budget.cached() / 2 });
            (last_second, seconds, last_writes) =
                (Instant::now(), (seconds + 1) % STRAY_PERIOD, writes);
            engine.drop_stray_rows();
            if seconds == 0 {
                logs.drop_strays();
            }
        }
        std::thread::park_timeout(TICK);
    }
}
