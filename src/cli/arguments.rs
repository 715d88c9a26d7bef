//! The commands and their flags.

use super::{bench, check, units};
use crate::{HashKind, Tuning};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

/// An object store that the processes of one host share through memory
#[derive(Parser)]
#[command(
    name = "nibble",
    version,
    after_help = "Exit status: 0 on success, 1 if the key is absent, 2 on an error."
)]
pub(super) struct Arguments {
    /// The daemon's socket [default: $NIBBLE_SOCKET, else $XDG_RUNTIME_DIR/nibble.sock, or
    /// /run/nibble/nibble.sock for root]
    #[arg(long, global = true, value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// How long to wait for a daemon that makes no progress
    #[arg(long, global = true, value_name = "TIME", default_value = "30s", value_parser = units::duration)]
    pub timeout: Duration,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the daemon, until SIGTERM or SIGINT
    Serve(Serve),
    /// Store a value
    Put {
        key: OsString,
        /// [default: standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Have the key expire after this long, such as 500ms, 30s or 2h
        #[arg(long, value_name = "TIME", value_parser = units::duration)]
        ttl: Option<Duration>,
    },
    /// Write a value to standard output, byte for byte
    Get { key: OsString },
    /// Remove a key
    Del { key: OsString },
    /// List keys, one to a line, with backslashes and unprintable bytes escaped
    Scan {
        /// List only the keys that start with this
        prefix: Option<OsString>,
        /// End each key with a zero byte, and escape nothing
        #[arg(long, short = '0')]
        null: bool,
    },
    /// Show the store's counters
    Stats {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Run YCSB workloads against the daemon, on keys of their own that are removed afterwards
    Bench(bench::Arguments),
    /// Verify the pools of a store that is not running, and salvage what is sound
    Check(check::Arguments),
    /// Show what `serve` would find and choose with these flags, and each fallback in force
    Topology(Serve),
}

#[derive(Args)]
pub(super) struct Serve {
    /// The most memory that the daemon may hold, such as 256MiB. It is taken as needed [default: a
    /// quarter of the host's]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub memory: Option<u64>,

    /// Keep the data in a pool in this folder, durably. Repeat it for a pool on each NUMA node
    #[arg(long, value_name = "DIR")]
    pub pmem: Vec<PathBuf>,

    /// The size of each pool. It is set aside at once [default: that of --memory]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub pmem_size: Option<u64>,

    /// Be a cache: make room by evicting keys that were not read lately
    #[arg(long)]
    pub evict: bool,

    /// The most memory that views may pin [default: half of --memory, or of the pools]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub lease_limit: Option<u64>,

    /// The hash function. Choose sip if an adversary can choose keys
    #[arg(long, default_value = "fast", value_parser = PossibleValuesParser::new(["fast", "sip"])
        .map(|name| if name == "sip" { HashKind::Sip } else { HashKind::Fast }))]
    pub hash: HashKind,

    /// Who may connect, in octal. Whoever may can read and write the whole store
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = units::mode)]
    pub socket_mode: u32,

    /// Threads that serve writes, for each NUMA node [default: one for every four cores]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    pub workers: Option<u8>,

    #[arg(long, hide = true)]
    pub tuning: Option<Tuning>,
}
