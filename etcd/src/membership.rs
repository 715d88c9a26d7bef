//! The stored form of the membership. Decoding checks all that the protocol takes for granted.

use nibble_dpr::{
    ClusterId, ClusterOptions, CommitNumber, Incarnation, Membership, Move, MoveId, NodeId,
    ShardId, ShardRecord, ShardState, Slot, Term, WorldLine,
};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    cluster: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    placement_key: Option<[u64; 2]>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    redis: bool,
    version: u64,
    world_line: u32,
    frozen_cuts: Vec<u64>,
    shards: Vec<StoredShard>,
    /// Runs of slots, as their count and their owner.
    owners: Vec<(u16, u32)>,
    moves: Vec<StoredMove>,
    moves_begun: u64,
    owner_changes: u64,
    primary_changes: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredShard {
    id: u32,
    nodes: Vec<u32>,
    enrolled: Vec<u32>,
    in_sync: Vec<u32>,
    primary: u32,
    term: u64,
    state: StoredState,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "lowercase")]
enum StoredState {
    Live { incarnation: u64, joined_in: u64, resumed_from: u64 },
    Stopped { recovery_point: u64, clean: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredMove {
    id: u64,
    slots: (u16, u16),
    source: u32,
    target: u32,
}

pub(crate) fn encode(membership: &Membership) -> String {
    let runs = membership.owners.chunk_by(|a, b| a == b);
    let stored_move = |it: &Move| StoredMove {
        id: it.id.0,
        slots: (it.slots.start.0, it.slots.end.0),
        source: it.source.0,
        target: it.target.0,
    };
    let stored = Stored {
        cluster: format!("{:032x}", membership.cluster.0),
        placement_key: membership.options.placement_key,
        redis: membership.options.has_redis_shards,
        version: membership.version,
        world_line: membership.world_line.0,
        frozen_cuts: membership.frozen_cuts.iter().map(|cut| cut.0).collect(),
        shards: membership.shards.iter().map(encode_shard).collect(),
        owners: runs.map(|run| (run.len() as u16, run[0].0)).collect(),
        moves: membership.moves.iter().map(stored_move).collect(),
        moves_begun: membership.moves_begun,
        owner_changes: membership.owner_changes,
        primary_changes: membership.primary_changes,
    };
    serde_json::to_string(&stored).expect("it holds only numbers and lists")
}

pub(crate) fn decode(text: &[u8]) -> Result<Membership, String> {
    let stored: Stored =
        serde_json::from_slice(text).map_err(|why| format!("{:?}", why.to_string()))?;
    if stored.owners.iter().map(|run| u64::from(run.0)).sum::<u64>() > u16::MAX.into() {
        return Err(format!("it has more than {} slots", u16::MAX));
    }
    let shards: BTreeMap<_, _> = stored.shards.iter().map(decode_shard).collect();
    if shards.len() < stored.shards.len() {
        return Err("it lists a shard twice".into());
    }
    let run = |&(count, owner): &(u16, u32)| std::iter::repeat_n(ShardId(owner), count.into());
    let decode_move = |it: &StoredMove| Move {
        id: MoveId(it.id),
        slots: Slot(it.slots.0)..Slot(it.slots.1),
        source: ShardId(it.source),
        target: ShardId(it.target),
    };
    let cluster =
        u128::from_str_radix(&stored.cluster, 16).map_err(|_| "its id is not hexadecimal")?;
    let membership = Membership {
        cluster: ClusterId(cluster),
        options: ClusterOptions {
            placement_key: stored.placement_key,
            has_redis_shards: stored.redis,
        },
        version: stored.version,
        world_line: WorldLine(stored.world_line),
        frozen_cuts: stored.frozen_cuts.into_iter().map(CommitNumber).collect(),
        shards,
        owners: stored.owners.iter().flat_map(run).collect(),
        moves: stored.moves.iter().map(decode_move).collect(),
        moves_begun: stored.moves_begun,
        owner_changes: stored.owner_changes,
        primary_changes: stored.primary_changes,
    };
    check(&membership)?;
    Ok(membership)
}

fn encode_shard((id, record): (&ShardId, &ShardRecord)) -> StoredShard {
    let list = |nodes: &BTreeSet<NodeId>| nodes.iter().map(|node| node.0).collect();
    let state = match record.state {
        ShardState::Live { incarnation, joined_in, resumed_from } => StoredState::Live {
            incarnation: incarnation.0,
            joined_in,
            resumed_from: resumed_from.0,
        },
        ShardState::Stopped { recovery_point, clean } => {
            StoredState::Stopped { recovery_point: recovery_point.0, clean }
        }
    };
    let (nodes, in_sync) = (list(&record.nodes), list(&record.in_sync));
    StoredShard {
        id: id.0,
        nodes,
        enrolled: list(&record.enrolled),
        in_sync,
        primary: record.primary.0,
        term: record.term.0,
        state,
    }
}

fn decode_shard(stored: &StoredShard) -> (ShardId, ShardRecord) {
    let set = |nodes: &[u32]| nodes.iter().copied().map(NodeId).collect();
    let state = match stored.state {
        StoredState::Live { incarnation, joined_in, resumed_from } => ShardState::Live {
            incarnation: Incarnation(incarnation),
            joined_in,
            resumed_from: CommitNumber(resumed_from),
        },
        StoredState::Stopped { recovery_point, clean } => {
            ShardState::Stopped { recovery_point: CommitNumber(recovery_point), clean }
        }
    };
    let (nodes, in_sync) = (set(&stored.nodes), set(&stored.in_sync));
    let (primary, term) = (NodeId(stored.primary), Term(stored.term));
    (
        ShardId(stored.id),
        ShardRecord { nodes, enrolled: set(&stored.enrolled), in_sync, primary, term, state },
    )
}

fn check(membership: &Membership) -> Result<(), String> {
    if membership.world_line > WorldLine::LAST {
        return Err(format!("world-line {} is past the last", membership.world_line.0));
    }
    if membership.shards.len() > Membership::MAX_SHARDS {
        return Err(format!("it has more than {} shards", Membership::MAX_SHARDS));
    }
    let mut listed = BTreeSet::new();
    for (shard, record) in &membership.shards {
        if record.nodes.len() > Membership::MAX_SHARD_NODES {
            return Err(format!(
                "shard {} has more than {} nodes",
                shard.0,
                Membership::MAX_SHARD_NODES
            ));
        }
        if let Some(node) = record.nodes.iter().find(|&&node| !listed.insert(node)) {
            return Err(format!("node {} is in two shards", node.0));
        }
        if !record.in_sync.contains(&record.primary) || !record.in_sync.is_subset(&record.nodes) {
            return Err(format!("the in-sync set of shard {} does not fit its nodes", shard.0));
        }
    }
    if let Some(owner) = membership.owners.iter().find(|it| !membership.shards.contains_key(it)) {
        return Err(format!("shard {} owns slots but does not exist", owner.0));
    }
    let mut moving = BTreeSet::new();
    for it in &membership.moves {
        let is_free = |shard| membership.primary_of(shard).is_some() && moving.insert(shard);
        let mut slots = (it.slots.start.0..it.slots.end.0).map(Slot);
        if ![it.source, it.target].into_iter().all(is_free)
            || it.slots.is_empty()
            || slots.any(|slot| membership.owner(slot) != Some(it.source))
        {
            return Err(format!("move {} does not fit the shards and their slots", it.id.0));
        }
    }
    Ok(())
}
