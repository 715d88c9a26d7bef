//! The event loop of a run.

use super::events::Event;
use super::scenario::Scenario;
use super::world::World;
use super::{Checked, ms};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use std::time::Duration;

/// The time for each stage of recovery. The last fault takes up to 1.5 s of it.
const PATIENCE: Duration = ms(6000);
/// A settled cluster has written nothing to etcd for this long.
const QUIET: Duration = ms(300);

impl World {
    pub fn from_seed(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        Self::new(Scenario::draw(&mut rng), rng)
    }

    /// Runs the scenario, then under load until the cluster is whole, and then until it has settled.
    pub fn run(&mut self) -> Checked {
        self.run_until(self.scenario.heals_at)?;
        self.wait_for("whole under load", |world| world.check_whole())?;
        self.has_load = false;
        self.wait_for("settled", |world| {
            ensure!(world.now >= world.etcd_changed_at + QUIET, "etcd is still written");
            world.check_settled()
        })
    }

    fn wait_for(&mut self, what: &str, check: impl Fn(&mut Self) -> Checked) -> Checked {
        let deadline = self.now + PATIENCE;
        loop {
            self.run_until(self.now + QUIET / 3)?;
            let checked = check(self);
            if checked.is_ok() || self.now >= deadline {
                return checked.map_err(|why| format!("not {what}: {why}"));
            }
        }
    }

    pub fn run_until(&mut self, end: Duration) -> Checked {
        while self.now < end {
            let (at, event) = self.queue.pop();
            self.now = at;
            self.counts.events += 1;
            match event {
                Event::Tick(node) => self.tick(node)?,
                Event::Input(node, input) => self.deliver(node, input)?,
                Event::Transaction(transaction) => {
                    self.counts.transactions += 1;
                    self.change_etcd(|etcd| etcd.apply(transaction))?;
                }
                Event::EtcdTick => {
                    self.follow_plan();
                    self.expire_leases()?;
                }
                Event::Fault => self.inject_fault()?,
            }
        }
        Ok(())
    }

    /// As in etcd, a new leader lets every lease run for its whole time again.
    fn expire_leases(&mut self) -> Checked {
        self.after(self.scenario.tick, Event::EtcdTick);
        let (now, extended_to) = (self.now, self.etcd_down_until + self.scenario.etcd_lease);
        self.change_etcd(|etcd| etcd.expire(|_, end| now >= end.max(extended_to)))
    }
}
