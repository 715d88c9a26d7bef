//! Plans the moves that spread the slots evenly.

use super::routes::ranges_of;
use nibble_dpr::{Membership, ShardId, Slot};
use std::ops::Range;

/// The next move towards an even spread over all shards but `leaving`, or `None` if that is reached. No
/// slot moves twice.
pub(super) fn next_move(
    membership: &Membership,
    leaving: Option<ShardId>,
) -> Option<(Range<Slot>, ShardId)> {
    let count = |shard: ShardId| membership.owners.iter().filter(|&&owner| owner == shard).count();
    let mut staying: Vec<_> = membership
        .shards
        .keys()
        .filter(|&&shard| Some(shard) != leaving)
        .map(|&shard| (count(shard), shard))
        .collect();
    // The shards that have the most keep the slots that are left over.
    staying.sort_unstable_by(|a, b| b.cmp(a));
    let (share, left_over) = (
        membership.owners.len().checked_div(staying.len())?,
        membership.owners.len() % staying.len(),
    );
    let excess = staying.iter().enumerate().map(|(nth, &(count, shard))| {
        (count as isize - (share + usize::from(nth < left_over)) as isize, shard)
    });
    let (lack, target) = excess.clone().min().filter(|(excess, _)| *excess < 0)?;
    let (excess, source) = match leaving {
        Some(leaving) => (count(leaving) as isize, leaving),
        None => excess.max()?,
    };
    let range = ranges_of(membership, source).pop()?;
    let len = range.len().min(excess.min(-lack) as usize) as u16;
    Some((Slot(range.end - len)..Slot(range.end), target))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nibble_dpr::{ClusterId, NodeId};

    /// Makes all moves, and returns how many slots have moved and how many each shard then has.
    fn settle(membership: &mut Membership, leaving: Option<ShardId>) -> (usize, Vec<usize>) {
        let mut moved = 0;
        for _ in 0..1000 {
            let Some((slots, target)) = next_move(membership, leaving) else { break };
            let slots = &mut membership.owners[slots.start.0.into()..slots.end.0.into()];
            assert!(
                !slots.is_empty()
                    && slots.iter().all(|owner| *owner == slots[0] && *owner != target)
            );
            slots.fill(target);
            moved += slots.len();
        }
        let count =
            |shard: &ShardId| membership.owners.iter().filter(|&owner| owner == shard).count();
        (moved, membership.shards.keys().map(count).collect())
    }

    fn cluster_of(shards: u32) -> Membership {
        let nodes: Vec<_> = (0..shards).map(|node| vec![NodeId(node)]).collect();
        Membership::new(ClusterId(1), &nodes, 16_384).unwrap()
    }

    #[test]
    fn new_shards_get_even_shares_and_no_other_slot_moves() {
        for (old, all) in [(1, 2), (3, 4), (3, 7), (5, 6), (3, 3)] {
            let mut membership = Membership { owners: cluster_of(old).owners, ..cluster_of(all) };
            let (moved, counts) = settle(&mut membership, None);
            assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{counts:?}");
            assert_eq!(moved, counts[old as usize..].iter().sum::<usize>());
        }
    }

    #[test]
    fn a_shard_that_leaves_gives_away_all_its_slots_and_only_those_move() {
        let mut membership = cluster_of(4);
        let (moved, counts) = settle(&mut membership, Some(ShardId(1)));
        assert_eq!((moved, counts[1]), (4096, 0));
        assert!(
            [0, 2, 3].iter().all(|&shard| (5461..=5462).contains(&counts[shard])),
            "{counts:?}"
        );
    }
}
