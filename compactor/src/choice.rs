//! Which segment to empty next, and whether to empty one at all.

use crate::usage::{Origin, SegmentId, State, Usage};
use crate::worker::Survey;
use nibble_numa::Stamp;

/// How badly the store needs room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Demand {
    /// There is room, and nothing was written lately: a good time to give memory back.
    Idle,
    /// There is room.
    Calm,
    /// Writers will soon run out.
    Low,
    /// A writer waits.
    Starved,
}

/// A pass that wins back one part in this many is cheap enough to come before anything else.
const CHEAP: usize = 6;
/// A pass that wins back less than one part in this many is for a starved writer only.
const DEAR: usize = 32;
/// While there is room, dead bytes may reach one part in this many of the live ones.
const BUSY_GARBAGE: usize = 3;
/// A cache keeps segments of survivors longer than those of new records: this many times longer
/// still if all survivors are read again, and no longer if none is.
const SURVIVOR_BONUS: f64 = 8.0;
/// With probation, new records leave first while they have more than one part in this many.
const PROBATION: usize = 4;

/// The benefit of emptying a segment that is `used` full, from 0 to 1, against its cost.
fn benefit(used: f64, age: u64) -> f64 {
    (1.0 - used) * age as f64 / (1.0 + used)
}

/// How much a pass copies for what it wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cost {
    Cheap,
    Fair,
    Dear,
}

/// What one look at the usage table found.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Choice {
    /// The segment of highest benefit, if the demand calls for a pass.
    pub victim: Option<(SegmentId, Cost)>,
    /// The segment that a cache should evict from.
    pub oldest: Option<SegmentId>,
    /// Its age, less for survivors.
    pub age: u64,
    /// Whether a sealed segment was passed over because a writer may still be in it.
    pub unsettled: bool,
}

/// Each segment comes with whether a reader holds it. Ages are taken here,
/// so that a segment that nothing touches still gains with time.
pub(crate) fn choose<'a>(
    segments: impl Iterator<Item = (SegmentId, &'a Usage, bool)>,
    survey: &Survey,
    horizon: Stamp,
) -> Choice {
    let Survey { demand, segment_size: size, evicts, .. } = *survey;
    let mut choice = Choice::default();
    let (mut live, mut dead, mut best) = (0, 0, (false, -1.0));
    // For writers and for survivors: their bytes, and their oldest segment with its age.
    let (mut origins, mut is_victim_new) = ([(0, None); 2], false);
    let survivor_life = 1.0 + SURVIVOR_BONUS * survey.reuse;
    for (id, usage, held) in segments.filter(|(_, usage, _)| usage.state() == State::Sealed) {
        let Some(age) = horizon.0.checked_sub(usage.since().0).filter(|&age| age > 0) else {
            choice.unsettled = true;
            continue;
        };
        let aged = (age as f64
            / if usage.origin() == Origin::Survivors { survivor_life } else { 1.0 })
            as u64;
        if aged >= choice.age && (!held || usage.attached() > 0) {
            (choice.age, choice.oldest) = (aged, Some(id));
        }
        let (bytes, eldest) = &mut origins[usage.origin() as usize];
        *bytes += size + usage.attached();
        if eldest.is_none_or(|(_, most)| age >= most) && (!held || usage.attached() > 0) {
            *eldest = Some((id, age));
        }
        if held {
            continue;
        } else if usage.live() == 0 {
            return Choice { victim: Some((id, Cost::Cheap)), ..choice };
        }
        live += usage.live();
        dead += usage.dead();
        // In a cache, a segment's age is also that of its extents, and a pass would reset it.
        let weight = size + if evicts { usage.attached() } else { 0 };
        let cost = match usage.dead() {
            0 => continue,
            dead if dead * CHEAP >= weight => Cost::Cheap,
            dead if dead * DEAR >= weight => Cost::Fair,
            _ => Cost::Dear,
        };
        let wanted = match demand {
            Demand::Calm => cost == Cost::Cheap,
            Demand::Low | Demand::Starved if evicts => cost == Cost::Cheap,
            Demand::Idle | Demand::Low => cost != Cost::Dear,
            Demand::Starved => true,
        };
        let rank = (cost != Cost::Dear, benefit(usage.live() as f64 / size as f64, age));
        if wanted && rank > best {
            (best, choice.victim, is_victim_new) =
                (rank, Some((id, cost)), usage.origin() == Origin::Writers);
        }
    }
    let [(new, first_new), (old, first_old)] = origins;
    if let Some((id, age)) =
        if new * PROBATION > new + old { first_new.or(first_old) } else { first_old.or(first_new) }
            .filter(|_| survey.has_probation)
    {
        (choice.oldest, choice.age) = (Some(id), age);
    }
    // A pass would make survivors of all its records, and they have little room left.
    let is_premature = survey.has_probation && evicts && old > new && is_victim_new;
    let tolerated = match demand {
        Demand::Idle => live / DEAR + size,
        Demand::Calm if survey.is_reserved => usize::MAX,
        Demand::Calm => live / BUSY_GARBAGE + 4 * size,
        Demand::Low | Demand::Starved => 0,
    };
    Choice { victim: choice.victim.filter(|_| dead > tolerated && !is_premature), ..choice }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(dead: i64, at: u64) -> Usage {
        let usage = Usage::default();
        usage.open(Origin::Writers, Stamp(0));
        usage.seal(0..1000, 0, Stamp(at));
        usage.add_dead(dead);
        usage
    }

    fn look(table: &[Usage], demand: Demand, now: u64) -> Choice {
        let survey = Survey {
            has_probation: false,
            demand,
            segment_size: 1000,
            evicts: false,
            is_reserved: false,
            reuse: 0.0,
            waiter: 0,
            wall_clock: 0,
        };
        choose(
            table.iter().enumerate().map(|(id, usage)| (SegmentId(id), usage, false)),
            &survey,
            Stamp(now),
        )
    }

    fn victim(table: &[Usage], demand: Demand, now: u64) -> Option<usize> {
        look(table, demand, now).victim.map(|(id, _)| id.0)
    }

    #[test]
    fn a_cold_segment_gains_from_age_without_being_touched() {
        let mut table = [sealed(100, 100), sealed(500, 100)];
        assert_eq!(victim(&table, Demand::Low, 200), Some(1));
        table[1] = sealed(500, 10_000);
        assert_eq!(victim(&table, Demand::Low, 10_100), Some(0));
    }

    #[test]
    fn a_segment_with_a_writer_still_in_it_is_left_alone() {
        let table = [sealed(1000, 100)];
        assert_eq!(
            look(&table, Demand::Starved, 100),
            Choice { unsettled: true, ..Choice::default() }
        );
        assert_eq!(victim(&table, Demand::Calm, 101), Some(0));
    }

    #[test]
    fn small_gains_wait_for_need_and_no_gain_is_never_chosen() {
        let table = [sealed(0, 1), sealed(1, 50)];
        assert_eq!(victim(&table, Demand::Low, 100), None);
        assert_eq!(victim(&table, Demand::Starved, 100), Some(1));
        assert_eq!(victim(&table[..1], Demand::Starved, 100), None);
    }
}
