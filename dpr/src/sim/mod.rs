//! A deterministic simulator: real nodes, with a model of the network, disks, clocks, etcd and clients.
//!
//! A seed fixes the cluster's shape, the faults and every delay. A run injects faults for a while,
//! then heals everything and expects the cluster to serve, to commit all, and to fall silent.

/// Ends the run with a violation unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($why:tt)*) => {
        if !$condition {
            return Err(format!($($why)*));
        }
    };
}

mod checks;
mod clients;
mod etcd;
mod events;
mod faults;
mod host;
mod moves;
mod network;
mod operator;
mod oracle;
mod run;
mod scale;
mod scenario;
mod scripted;
mod store;
mod tests;
mod world;

/// An error describes the guarantee that was violated.
type Checked<T = ()> = Result<T, String>;

const fn ms(milliseconds: u64) -> std::time::Duration {
    std::time::Duration::from_millis(milliseconds)
}
