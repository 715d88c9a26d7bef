//! The `nibble` command. It exits with 0 on success, 1 if a key is absent, and 2 on an error.

mod arguments;
mod bench;
mod check;
mod keys;
mod progress;
mod stats;
mod topology;
mod units;

use crate::serve::{self, Settings};
use crate::store::Watch;
use crate::{Error, Options, Result};
use arguments::{Arguments, Command, Serve};
use clap::Parser;
use nibble_client::Client;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "nibble: {error}");
            ExitCode::from(2)
        }
    }
}

/// Returns false if a key was absent.
fn run(Arguments { socket, timeout, command }: Arguments) -> Result<bool> {
    let connect = || {
        Client::connect_timeout(
            socket.clone().unwrap_or_else(nibble_client::default_socket),
            timeout,
        )
    };
    match command {
        Command::Serve(arguments) => {
            start_logging();
            serve::run(settings(socket.clone(), arguments))?
        }
        Command::Topology(arguments) => topology::show(&settings(socket.clone(), arguments))?,
        Command::Check(arguments) => check::run(arguments)?,
        Command::Put { key, value, ttl } => keys::put(&connect()?, &key, value.as_deref(), ttl)?,
        Command::Get { key } => return keys::get(&connect()?, &key),
        Command::Del { key } => return keys::delete(&connect()?, &key),
        Command::Scan { prefix, null } => {
            keys::scan(&connect()?, &prefix.unwrap_or_default(), null)?
        }
        Command::Stats { json } => stats::show(&connect()?.stats()?, json)?,
        Command::Bench(arguments) => bench::run(&connect()?, &arguments)?,
    }
    Ok(true)
}

fn start_logging() {
    // A log that no one reads any more must not end the daemon.
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

fn settings(socket: Option<PathBuf>, arguments: Serve) -> Settings {
    let Serve { memory, pmem, pmem_size, evict, lease_limit, hash, socket_mode, workers, tuning } =
        arguments;
    let store = Options {
        memory,
        pools: pmem,
        pool_size: pmem_size,
        evict,
        lease_limit,
        hash,
        tuning: tuning.unwrap_or_default(),
        watcher: Watch(Some(Arc::new(progress::stages()))),
        ..Options::new()
    };
    let socket = socket.unwrap_or_else(nibble_client::own_socket);
    Settings { socket, socket_mode, workers: workers.map(usize::from), store }
}

/// Writes to standard output. It is no error if its reader has had enough, as `head` does.
fn output(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.map_err(|cause| Error::os("write to standard output", cause)),
    }
}
