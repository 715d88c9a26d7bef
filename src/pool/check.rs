//! Examines a store that is not running, and reads what is sound in it. No file changes.

use super::{Damage, Pools, Survey, format};
use crate::meter::Meter;
use nibble_layout::error::Result;
use nibble_layout::record::{Meta, Record};
use std::collections::HashSet;
use std::path::PathBuf;

/// What was found.
pub(crate) struct Examination {
    pools: Option<Pools>,
    survey: Survey,
    /// The records whose value may be used, in the order in which they lie.
    sound: Vec<Record>,
    pub damage: Vec<Damage>,
}

impl Examination {
    pub fn of(folders: &[PathBuf], meter: &Meter<'_>) -> Result<Self> {
        let (pools, mut damage) = Pools::examine(folders)?;
        let (mut survey, mut sound) = (Survey::default(), Vec::new());
        if let Some(pools) = &pools {
            survey = pools.recover(meter);
            sound = pools.sound_records(&survey, meter);
            damage.append(&mut survey.damage);
            pools.drop_duplicates(&mut sound, &mut damage);
        }
        Ok(Self { pools, survey, sound, damage })
    }

    /// Each pool's path and size.
    pub fn files(&self) -> impl Iterator<Item = (&PathBuf, usize)> {
        self.pools
            .iter()
            .flat_map(|pools| &pools.members)
            .map(|pool| (&pool.path, pool.range.len()))
    }

    /// How many changes that a crash interrupted the next start will finish.
    pub fn unfinished(&self) -> usize {
        self.survey.redone
    }

    /// The key, expiry, flags and value of each sound record.
    pub fn contents(&self) -> impl Iterator<Item = (&[u8], Meta, &[u8])> {
        self.pools.iter().flat_map(|pools| self.sound.iter().map(|&record| pools.contents(record)))
    }
}

impl Pools {
    fn sound_records(&self, survey: &Survey, meter: &Meter<'_>) -> Vec<Record> {
        let whole: HashSet<_> = survey.extents.iter().map(|(record, _)| record.at.0).collect();
        let list = |segment: &super::Segment| {
            let mut records = Vec::with_capacity(segment.keys as usize);
            self.walk_verifying(segment.at, segment.fill.clone(), |found| {
                records.extend(
                    found
                        .ok()
                        .filter(|record| !record.is_indirect() || whole.contains(&record.at.0)),
                )
            });
            records
        };
        meter
            .map("listing keys", &survey.segments, |segment| segment.fill.len() as u64, list)
            .concat()
    }

    /// Nothing says which of a key's two values is the later, so neither is sound.
    fn drop_duplicates(&self, records: &mut Vec<Record>, damage: &mut Vec<Damage>) {
        let key = |nth: usize| self.contents(records[nth]).0;
        let mut order: Vec<_> =
            (0..records.len()).map(|nth| (format::digest(key(nth)), nth)).collect();
        order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| key(a.1).cmp(key(b.1))));
        let mut dropped = HashSet::new();
        for same in
            order.chunk_by(|a, b| a.0 == b.0 && key(a.1) == key(b.1)).filter(|same| same.len() > 1)
        {
            damage.push(self.duplicate(records[same[0].1]));
            dropped.extend(same.iter().map(|&(_, nth)| records[nth].at.0));
        }
        records.retain(|record| !dropped.contains(&record.at.0));
    }
}
