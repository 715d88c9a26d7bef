//! Recovery's first half: finishes what a crash interrupted, and verifies every byte that counts.

use super::format::{FIRST_RECORD, Field, Phase};
use super::{Barrier, Damage, Pool, Pools};
use crate::meter::Meter;
use nibble_layout::Offset;
use nibble_layout::record::{Expiry, Extent, Meta, Record};
use std::ops::Range;

/// What a segment holds.
pub(crate) struct Segment {
    pub at: Offset,
    /// Where its records start and end.
    pub fill: Range<usize>,
    pub keys: u64,
    /// The bytes that its live records take,
    pub live: usize,
    /// those of their keys and values,
    pub payload: u64,
    /// and those of their extents.
    pub attached: usize,
    pub earliest_expiry: Expiry,
}

/// What the pools hold.
#[derive(Default)]
pub(crate) struct Survey {
    pub segments: Vec<Segment>,
    /// The live records that have a sound extent, in the order of the extents.
    pub extents: Vec<(Record, Extent)>,
    pub damage: Vec<Damage>,
    /// How many transactions, clears and slides were finished.
    pub redone: usize,
}

impl Pools {
    /// Brings the pools to the state after their last commit, and reads them through. No one else
    /// may use them meanwhile.
    pub fn recover(&self, meter: &Meter<'_>) -> Survey {
        let mut survey = Survey::default();
        self.members.iter().for_each(|pool| self.check_header(pool, &mut survey.damage));
        if !survey.damage.is_empty() && !self.is_private {
            return survey;
        }
        self.redo(&mut survey);

        let (segments, mut extents): (Vec<_>, _) = (self.segments().collect(), Vec::new());
        let bytes = |&at: &Offset| self.fill_of(at).map_or(0, |fill| fill.len() as u64);
        for (segment, indirect, damage) in
            meter.map("checking records", &segments, bytes, |&at| self.survey(at))
        {
            survey.segments.extend(segment);
            survey.damage.extend(damage);
            extents.extend(indirect);
        }
        let bytes = |record: &Record| record.extent(self.log).map_or(0, |extent| extent.len.into());
        let verified = meter
            .map("checking large values", &extents, bytes, |&record| self.verify_extent(record));
        let mut verified: Vec<_> = extents.into_iter().zip(verified).collect();
        verified.sort_by_key(|(_, extent)| extent.map(|extent| extent.at));
        let mut end = Offset(0);
        for (record, extent) in verified {
            match extent.filter(|extent| extent.at >= end) {
                Some(extent) => {
                    end = extent.at + extent.capacity as usize;
                    survey.extents.push((record, extent));
                }
                None => survey.damage.push(self.lost_value(record)),
            }
        }
        survey
    }

    /// Where each segment starts.
    fn segments(&self) -> impl Iterator<Item = Offset> {
        self.members.iter().flat_map(|pool| {
            let starts = self.blocks(pool).map(|block| self.block_at(pool, block));
            starts.take_while(|at| (at.0 as usize) + FIRST_RECORD <= pool.range.end)
        })
    }

    /// Reports the words that are damaged. In a private mapping, they get the likeliest value.
    fn check_header(&self, pool: &Pool, damage: &mut Vec<Damage>) {
        let (segment, value) =
            (self.geometry.segment, |field| self.field(pool, field).map(|value| value as usize));
        let (lowest, mapped) =
            (self.geometry.first_extent().div_ceil(segment), pool.range.len() / segment);
        for field in Field::ALL {
            let is_sound = value(field).is_some_and(|found| match field {
                Field::Blocks => {
                    found >= lowest && (found <= mapped || self.is_private && found < 1 << 34)
                }
                Field::Boundary => {
                    (lowest..=value(Field::Blocks).unwrap_or(mapped)).contains(&found)
                }
                Field::Phase => found as u64 <= Phase::DECIDED,
                _ => true,
            });
            if is_sound {
                continue;
            }
            damage.push(self.damage(
                pool.start() + field as usize,
                8,
                "a word of the header is damaged",
            ));
            let is_segment = |&block: &usize| self.fill_of(self.block_at(pool, block)).is_some();
            let likeliest = match field {
                _ if !self.is_private => continue,
                Field::Blocks => mapped,
                Field::Boundary => (lowest..mapped).find(is_segment).unwrap_or(mapped),
                _ => 0,
            };
            self.set_field(pool, field, likeliest as u64);
        }
    }

    fn redo(&self, survey: &mut Survey) {
        // A process that was killed leaves stores that are not durable yet, and nothing may be built
        // on those. Its records were flushed before any word led to them.
        let barrier = &mut Barrier::default();
        for pool in &self.members {
            self.flush(barrier, pool.start(), self.geometry.first_extent());
        }
        for segment in self.segments() {
            self.flush(barrier, segment, 8);
        }
        self.fence(barrier);

        survey.redone = self.redo_journals();
        let phase = self.field(&self.members[0], Field::Phase).unwrap_or(Phase::IDLE);
        match phase {
            Phase::IDLE => {}
            Phase::CLEARING => self.clear(self.segments()),
            _ => self.settle_marks(self.segments(), phase == Phase::DECIDED),
        }
        survey.redone += usize::from(phase != Phase::IDLE);
        for pool in &self.members {
            match self.redo_slide(pool) {
                Some(redone) => survey.redone += usize::from(redone),
                None => survey.damage.push(self.damage(
                    pool.start() + Field::Slid as usize,
                    48,
                    "the record of a move is damaged",
                )),
            }
        }
    }

    fn survey(&self, at: Offset) -> (Option<Segment>, Vec<Record>, Vec<Damage>) {
        let Some(fill) = self.fill_of(at) else {
            // Its bytes may be from an earlier use, and nothing else tells those from live records.
            let what = "the word that bounds a segment's records is damaged";
            return (None, Vec::new(), vec![self.damage(at, self.geometry.segment, what)]);
        };
        if let Err(cause) =
            self.mapping.prepare_to_read(at.0 as usize + fill.start..at.0 as usize + fill.end)
        {
            let what = format!("the device cannot read a segment ({cause})");
            return (None, Vec::new(), vec![self.damage(at, self.geometry.segment, what)]);
        }
        let (keys, live, payload, attached, mut indirect, mut damage): (
            _,
            _,
            _,
            _,
            Vec<_>,
            Vec<_>,
        ) = Default::default();
        let mut segment =
            Segment { at, fill, keys, live, payload, attached, earliest_expiry: Expiry::NEVER };
        self.walk_verifying(at, segment.fill.clone(), |found| match found {
            Ok(record) => {
                let extent = record.extent(self.log).inspect(|_| indirect.push(record));
                segment.keys += 1;
                segment.live += self.geometry.span(record.header.size());
                segment.payload += (record.key().1
                    + extent.map_or(record.room().1, |extent| extent.len as usize))
                    as u64;
                segment.attached += extent.map_or(0, |extent| extent.capacity as usize);
                segment.earliest_expiry =
                    segment.earliest_expiry.min(record.expiry(self.log).unwrap_or(Expiry::NEVER));
            }
            Err(lost) => damage.push(self.lost_records(lost)),
        });
        (Some(segment), indirect, damage)
    }

    /// Visits the live records of a segment, and the stretches in which none is sound.
    #[inline(always)]
    pub fn walk_verifying(
        &self,
        segment: Offset,
        fill: Range<usize>,
        mut visit: impl FnMut(Result<Record, Range<Offset>>),
    ) {
        let (mut at, end) = (segment + fill.start, segment + fill.end);
        while at < end {
            self.log.prefetch(at + 1024);
            if let Some((record, is_live)) = self.verified(at, end) {
                at = at + self.geometry.span(record.header.size());
                if is_live {
                    visit(Ok(record));
                }
            } else {
                // A check depends on its place and its store, so no value can pass for a record.
                let mut later = (at.0..end.0).step_by(self.geometry.align).map(Offset);
                let next = later.find(|&at| self.verified(at, end).is_some()).unwrap_or(end);
                visit(Err(at..next));
                at = next;
            }
        }
    }

    /// Checks a value against its CRC, and has the record say where it lies in today's log space.
    fn verify_extent(&self, record: Record) -> Option<Extent> {
        let extent = self.stored_extent(record)?;
        let (pool, start) =
            (self.holding(extent.at, extent.capacity as usize)?, extent.at.0 as usize);
        let arena = pool.range.start + self.geometry.first_extent()
            ..self.block_at(pool, self.blocks(pool).start).0 as usize;
        (arena.start <= start && start + extent.capacity as usize <= arena.end).then_some(())?;
        self.mapping.prepare_to_read(start..start + extent.len as usize).ok()?;
        // SAFETY: no one writes extents meanwhile, and no other thread looks at this record.
        unsafe {
            (crc32fast::hash(self.log.slice(extent.at, extent.len as usize))
                == self.crc_of(record))
            .then_some(())?;
            self.repoint(record, extent.at);
        }
        Some(extent)
    }

    /// The key, expiry, flags and value of a record that the survey found sound. No one may write the pools
    /// while they are borrowed.
    pub fn contents(&self, record: Record) -> (&[u8], Meta, &[u8]) {
        let sound = "the record was verified";
        // SAFETY: as the caller says.
        let [key, value] = [record.key(), record.value(self.log).expect(sound)]
            .map(|(at, len)| unsafe { self.log.slice(at, len) });
        (key, record.meta(self.log).expect(sound), value)
    }
}
