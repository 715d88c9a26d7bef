//! Confines a benchmark to one core.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The cores that this thread had. It gets them back when this is dropped.
pub struct Cores(CpuSet);

impl Cores {
    pub fn allowed() -> Self {
        Self(sched_getaffinity(Pid::from_raw(0)).unwrap())
    }

    /// Has this thread run on the `nth` of them, and so the processes that it starts from now on.
    pub fn move_to(&self, nth: usize) {
        let mut allowed = (0..CpuSet::count()).filter(|&core| self.0.is_set(core) == Ok(true));
        let mut one = CpuSet::new();
        one.set(allowed.nth(nth).expect("the benchmark needs two cores")).unwrap();
        sched_setaffinity(Pid::from_raw(0), &one).unwrap();
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        sched_setaffinity(Pid::from_raw(0), &self.0).unwrap();
    }
}
