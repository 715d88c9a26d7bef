//! Copies the keys of an earlier run into a store with another plan. Each old segment is given back
//! once it is done, so the two together hold little more than either.

use super::counters::Count;
use super::plan::Plan;
use super::{Bequest, Progress, Store};
use crate::meter::Meter;
use nibble_layout::Offset;
use nibble_layout::bytes::SharedBytes;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::image::Image;
use nibble_layout::record::{Expiry, Extent, Header, Meta, Record};
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::SocketId;
use std::ops::Range;
use std::ptr::NonNull;

/// What a key takes of the index while that grows.
const SLOT_BYTES: u64 = 10;

/// An old segment.
struct Source {
    records: Range<Offset>,
    /// One bit for each record: whether it is live.
    live: Vec<u64>,
    /// What those will take in the new store.
    cost: u64,
}

fn records(
    log: SharedBytes,
    Range { start, end }: Range<Offset>,
    shift: u32,
) -> impl Iterator<Item = Record> {
    let read =
        move |at| (at < end).then(|| Record::read(log, at).expect("a segment holds records"));
    std::iter::successors(read(start), move |last| {
        read(last.at + last.header.size().next_multiple_of(1 << shift))
    })
}

/// The put that makes a record again. Its value means nothing unless the record is live.
fn request(image: &Image, record: Record) -> Request<'_> {
    let log = image.log();
    // SAFETY: no one writes the memory, and a segment or extent is given back after its last use.
    let [key, value] = [record.key(), record.value(log).unwrap_or_default()]
        .map(|(at, len)| unsafe { log.slice(at, len) });
    Request::with_value(Code::Put, key, value).with_meta(record.meta(log).unwrap_or(Meta::NONE))
}

/// No less than what a put takes on average, with its share of what is left at the end of a segment.
fn cost(plan: &Plan, Request { key, value, number, flags, .. }: Request<'_>) -> u64 {
    let meta = Meta { expiry: number.map_or(Expiry::NEVER, Expiry), flags };
    let (header, pages) = match value.len() > plan.inline_max {
        true => (
            Header::indirect(key.len(), Extent::ENCODED, meta),
            value.len().next_multiple_of(plan.page),
        ),
        false => (Header::inline(key.len(), value.len(), meta), 0),
    };
    let span = plan.span(header.size());
    (pages + span + span * span / (plan.segment - span)) as u64 + SLOT_BYTES
}

impl Bequest<'_> {
    /// Copies all keys into a new, empty store. If they do not fit, nothing has changed.
    pub(super) fn copy_into(self, store: &Store, meter: &Meter<'_>) -> Result<()> {
        let (logs, [size, per_socket, ..], keys) =
            (&store.engine.logs, self.books.space, self.books.keys);
        let no_map = NonNull::slice_from_raw_parts(NonNull::dangling(), 0);
        // SAFETY: the regions outlive the image, and the store that wrote them has ended.
        let image = unsafe { Image::new(self.index.memory(), self.log.memory(), no_map) };
        let (image, shape) = image
            .zip(self.shape())
            .ok_or_else(|| Error::protocol("the last run's index is unreadable"))?;
        let walk = |range: &Range<Offset>| {
            records(image.log(), range.clone(), shape.grid.shift).enumerate()
        };

        let survey = |&[id, end, ..]: &[u64; 6]| {
            let mut source = Source {
                records: Offset(id * size)..Offset(id * size + end),
                live: Vec::new(),
                cost: 0,
            };
            for (nth, record) in walk(&source.records) {
                source.live.resize(nth / 64 + 1, 0);
                let request = request(&image, record);
                let probe =
                    image.index().search(image.hash(request.key)).expect("no one writes the index");
                if probe.find(|at| (at == record.at).then_some(())).is_some() {
                    source.live[nth / 64] |= 1 << (nth % 64);
                    source.cost += cost(&logs.plan, request);
                }
            }
            source
        };
        let sources = meter.map(
            "sizing the last run's keys",
            &self.books.segments,
            |segment| segment[1],
            survey,
        );
        let needed = sources.iter().map(|source| source.cost).sum::<u64>() + logs.plan.low_water();
        if needed > logs.budget.available() && !logs.plan.evicts {
            let needed =
                ((logs.plan.budget - logs.budget.available() + needed) / 64 * 65).div_ceil(1 << 20);
            let message = format!(
                "the {keys} keys of the last run need about {needed} MiB; raise --memory to keep them, or stop the service to drop them"
            );
            return Err(Error::new(ErrorKind::Full, message));
        }
        (self.claim)()?;
        self.index.release(0..self.index.memory().len());

        let views: Vec<_> = self.books.views().collect();
        let give_back = |start: Offset, len: usize| {
            let range = start.0 as usize..start.0 as usize + len;
            if views
                .get(views.partition_point(|view| view.end <= range.start))
                .is_none_or(|view| view.start >= range.end)
            {
                self.log.release(range);
            }
        };
        let copy = |source: &Source| {
            let (mut progress, mut failure) = (Progress::default(), Ok(()));
            progress.socket = Some(SocketId(
                (source.records.start.0 / size / per_socket) as usize % logs.plan.sites.len(),
            ));
            let live = walk(&source.records)
                .filter(|(nth, _)| source.live[nth / 64] >> (nth % 64) & 1 != 0);
            let live: Vec<_> = live.map(|(_, record)| record).collect();
            // One at a time for extents, so that the two copies of few of them exist together.
            for group in live
                .chunk_by(|a, b| !a.is_indirect() && !b.is_indirect())
                .flat_map(|run| run.chunks(512))
            {
                let requests: Vec<_> =
                    group.iter().map(|&record| request(&image, record)).collect();
                let _ = store.run_all(&requests, &mut progress, |answer| {
                    _ = answer.map_err(|error| failure = Err(error))
                });
                group[0]
                    .extent(image.log())
                    .inspect(|extent| give_back(extent.at, extent.capacity as usize));
            }
            give_back(source.records.start, size as usize);
            failure
        };
        let copied = meter.map("copying the last run's keys", &sources, |source| source.cost, copy);
        if let Some(error) = copied.into_iter().find_map(Result::err) {
            tracing::error!(
                "only {} of the last run's {keys} keys were kept: {error}",
                store.engine.total(Count::Keys)
            );
        }
        Ok(())
    }
}
