//! The `nibble` command. It exits with 0 on success, 1 if a key is absent, and 2 on an error.

mod arguments;
mod bench;
mod check;
mod config;
mod directory;
mod dump;
mod keys;
mod lines;
mod load;
mod logging;
mod manuals;
mod progress;
mod stats;
mod top;
mod topology;
mod units;

use crate::serve::{self, Ownership, Password, Readers, Settings};
use crate::store::Watch;
use crate::{Error, Options, Result};
use arguments::{Arguments, Command, Serve};
use nibble_client::Client;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    match config::parse().and_then(run) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            let _ = writeln!(
                std::io::stderr(),
                "{}nibble: {error}",
                if logging::is_journal() { "<3>" } else { "" }
            );
            ExitCode::from(2)
        }
    }
}

/// Returns false if a key was absent.
fn run(Arguments { socket, timeout, command }: Arguments) -> Result<bool> {
    let path = socket.clone().unwrap_or_else(nibble_client::default_socket);
    let connect = || Client::connect_timeout(&path, timeout);
    match command {
        Command::Serve(arguments) => {
            logging::start(arguments.log_level);
            serve::run(settings(socket.clone(), *arguments)?)?
        }
        Command::Topology(arguments) => topology::show(&settings(socket.clone(), *arguments)?)?,
        Command::Check(arguments) => check::run(arguments)?,
        Command::Put { key, value, ttl } => keys::put(&connect()?, &key, value.as_deref(), ttl)?,
        Command::Get { key } => return keys::get(&connect()?, &key),
        Command::Delete { key } => return keys::delete(&connect()?, &key),
        Command::Scan { prefix, null } => {
            keys::scan(&connect()?, &prefix.unwrap_or_default(), null)?
        }
        Command::Count => {
            connect()?.count().and_then(|keys| output(|out| writeln!(out, "{keys}")))?
        }
        Command::Sync => {
            connect()?.sync().and_then(|commit| output(|out| writeln!(out, "{commit}")))?
        }
        Command::Backup { folder } => directory::back_up(&connect()?, &folder)?,
        Command::Restore { folder, commit } => directory::restore(&folder, commit.into())?,
        Command::Stats { json } => stats::show(&connect()?.stats()?, json)?,
        Command::Top { interval } => {
            top::run(connect()?, &path.to_string_lossy().escape_debug().to_string(), interval)?
        }
        Command::Dump { file, prefix } => {
            dump::run(&connect()?, file.as_deref(), prefix.unwrap_or_default().as_bytes())?
        }
        Command::Load { file } => load::run(&connect()?, file.as_deref())?,
        Command::Completions { shell } => manuals::completions(shell)?,
        Command::Manuals { folder } => manuals::pages(&folder)?,
        Command::Bench(arguments) => bench::run(&connect()?, &arguments)?,
    }
    Ok(true)
}

fn settings(socket: Option<PathBuf>, given: Serve) -> Result<Settings> {
    let mode = given.socket_mode.unwrap_or(given.socket_group.map_or(0o600, |_| 0o660));
    Ok(Settings {
        socket: socket.unwrap_or_else(nibble_client::own_socket),
        ownership: Ownership { mode, group: given.socket_group },
        readers: Readers { users: given.read_only_user, groups: given.read_only_group },
        max_clients: given.max_clients,
        metrics: given.metrics,
        resp: given.resp,
        memcached: given.memcached,
        password: Password::find(given.password_file.as_deref())?,
        no_password: given.no_password,
        hash: given.hash,
        workers: given.workers.map(usize::from),
        store: Options {
            memory: given.memory,
            pools: given.pmem,
            pool_size: given.pmem_size,
            data_dir: given.data_dir,
            disk: given.disk,
            durability: given.durability.unwrap_or_default(),
            commit_interval: given.commit_interval,
            keep_commits: given.keep_commits.unwrap_or_default(),
            evict: given.evict,
            view_limit: given.view_limit,
            tuning: given.tuning.unwrap_or_default(),
            watcher: Watch(Some(Arc::new(progress::stages()))),
            ..Options::new()
        },
    })
}

/// Writes to standard output. It is no error if its reader has had enough, as `head` does.
fn output(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.map_err(|cause| Error::os("write to standard output", cause)),
    }
}
