//! Implements `nibble cluster`. The daemon carries the commands out, so they need no access to etcd.
//!
//! `flags` has the flags that make a daemon a node, `table` prints a status, and `backup` copies the keys of
//! a cluster out and in.

mod backup;
mod flags;
mod table;

pub(super) use backup::back_up;
pub(super) use flags::NodeFlags;

use super::output::output;
use crate::cluster::{ClusterMessage, Command, Status};
use crate::peer::{Link, PeerMessage, Received};
use crate::{Error, Result};
use clap::{Args, Subcommand};
use nibble_client::Client;
use std::path::PathBuf;
use std::time::Duration;

/// The most nodes that one command names, and the most bytes of each name.
const MAX_NODES: usize = 8;
const MAX_NAME: usize = 512;

#[derive(Args)]
#[command(after_help = "A NODE is the address that `status` shows for it, or its id.")]
pub(super) struct Arguments {
    /// Print the cluster's status at the end as one JSON object, and progress on standard error
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Form the cluster, and spread the slots over the nodes that have joined
    Init {
        /// How many replicas each shard has besides its primary
        #[arg(long, value_name = "COUNT", default_value = "0", value_parser = clap::value_parser!(u8).range(..MAX_NODES as i64))]
        replicas: u8,
        /// Map keys to slots by a secret hash, so that clients cannot aim at one shard. Redis clients are then
        /// always forwarded
        #[arg(long)]
        keyed_placement: bool,
    },
    /// Show the shards with their nodes, slots and load, and the hottest keys
    Status,
    /// Make running nodes a new shard, which has no slots until `rebalance`
    Add {
        #[arg(value_name = "NODE", required = true, num_args = 1..=MAX_NODES, value_parser = node)]
        nodes: Vec<String>,
        /// Make them replicas in the shard of this node instead
        #[arg(long, value_name = "NODE", value_parser = node)]
        replica_of: Option<String>,
    },
    /// Take a node out of its shard. If it is the last one, the shard's slots first move to the others
    Remove {
        #[arg(value_parser = node)]
        node: String,
        /// Even if that gives up the last copy of a shard's keys. Its nodes must have ended for good
        #[arg(long)]
        force: bool,
    },
    /// Move slots until all shards have the same number. Clients go on meanwhile
    Rebalance,
    /// Have the primary of a node's shard hand over to a replica, with no rollback
    Failover {
        #[arg(value_parser = node)]
        node: String,
    },
    /// Put the keys of a backup into an empty cluster
    Restore {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

fn node(name: &str) -> Result<String, String> {
    let name = name.trim();
    let is_valid = (1..=MAX_NAME).contains(&name.len()) && !name.contains(char::is_control);
    if is_valid {
        Ok(name.into())
    } else {
        Err("expected an address such as db1:7400, or a node's id".into())
    }
}

pub(super) fn run(
    client: &Client,
    Arguments { json, action }: Arguments,
    timeout: Duration,
) -> Result<()> {
    let tell = |line: &str| match json {
        true => {
            eprintln!("{line}");
            Ok(())
        }
        false => output(|out| writeln!(out, "{line}")),
    };
    let command = match action {
        Action::Init { replicas, keyed_placement } => {
            Command::Init { replicas: replicas.into(), keyed: keyed_placement }
        }
        Action::Status => Command::Status,
        Action::Add { nodes, replica_of } => Command::Add { nodes, replica_of },
        Action::Remove { node, force } => Command::Remove { node, force },
        Action::Rebalance => Command::Rebalance,
        Action::Failover { node } => Command::Failover { node },
        Action::Restore { folder } => {
            ask(client, Command::Status, timeout, &tell)?;
            tell(&format!("restored {} keys", backup::restore(client, &folder)?))?;
            Command::Status
        }
    };
    let status = ask(client, command, timeout, &tell)?;
    output(|out| match json {
        true => writeln!(out, "{:#}", serde_json::to_value(&status)?),
        false => table::print(&status, out),
    })
}

/// Sends a command, gives each line of its progress to `tell`, and returns the status after it.
fn ask(
    client: &Client,
    command: Command,
    timeout: Duration,
    tell: &dyn Fn(&str) -> Result<()>,
) -> Result<Status> {
    let (mut link, mut status) = (Link::new(client.open_link()?.into(), None, None)?, Vec::new());
    link.set_timeouts(Some(timeout), Some(timeout))?;
    ClusterMessage::Command(command).encode(&mut link.out);
    link.flush()?;
    let unexpected = || Error::protocol("the answer does not suit the command");
    loop {
        match link.receive()? {
            Received::Peer(PeerMessage::Cluster(body)) => match ClusterMessage::decode(body)? {
                ClusterMessage::Progress(line) if line.is_empty() => {}
                ClusterMessage::Progress(line) => tell(&line)?,
                _ => return Err(unexpected()),
            },
            Received::Peer(PeerMessage::Data(piece)) => status.extend_from_slice(piece),
            Received::Peer(PeerMessage::Done(_)) => {
                return serde_json::from_slice(&status).map_err(|_| unexpected());
            }
            _ => return Err(unexpected()),
        }
    }
}
