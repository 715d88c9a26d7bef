//! The shared memory of a store: created, bound to its sockets, and mapped.

use super::plan::Plan;
use crate::pool::{Medium, Pools};
use nibble_layout::Offset;
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::HashKind;
use nibble_layout::image::Image;
use nibble_layout::recency::COVERED;
use nibble_layout::shape::{Shape, ShapeWords};
use nibble_numa::{Mapping, Region, SocketId, Topology};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::ptr::NonNull;

/// The regions, and the image that points into them.
pub(crate) struct Memory {
    image: Image,
    pub shape: Shape,
    index: Region,
    log: LogSpace,
    recency: Option<Region>,
}

/// What a store starts from.
pub(crate) enum Source {
    New,
    Pools(Pools),
    Inherited { shape: Shape, index: Region, log: Region },
}

enum LogSpace {
    /// Pages are taken as needed, and given back.
    Memory(Region),
    /// All pages are there throughout.
    Pools(Pools),
}

impl LogSpace {
    fn mapping(&self) -> &Mapping {
        match self {
            Self::Memory(region) => region,
            Self::Pools(pools) => &pools.mapping,
        }
    }

    fn bind(&self, plan: &Plan, socket: SocketId, node: usize) {
        match self {
            Self::Memory(region) => {
                region.bind(plan.segment_range(socket), node);
                region.bind(plan.extent_range(socket), node);
            }
            // A device lies where it lies, and a file on tmpfs has had its pages since it was made.
            Self::Pools(_) => {}
        }
    }
}

/// A number that no one can guess.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(0)
}

impl Memory {
    pub fn new(
        plan: &Plan,
        (hash, seed): (HashKind, [u64; 2]),
        topology: &Topology,
        source: Source,
    ) -> Result<Self> {
        let region = |name: &str, len: usize| {
            Region::new(name, len)
                .map_err(|cause| Error::os(format!("map {} MiB for {name}", len >> 20), cause))
        };
        let new_index = || {
            let shape = Shape { hash, seed, grid: plan.grid };
            let index = region("nibble-index", shape.index_len())?;
            // SAFETY: nothing else can reach the new region yet.
            unsafe { index.memory().cast::<ShapeWords>().write(shape.encode()) };
            Ok::<_, Error>((shape, index))
        };
        let ((shape, index), log) = match source {
            Source::New => (new_index()?, LogSpace::Memory(region("nibble-log", plan.log_len())?)),
            Source::Pools(pools) => (new_index()?, LogSpace::Pools(pools)),
            Source::Inherited { shape, index, log } => ((shape, index), LogSpace::Memory(log)),
        };
        let recency =
            plan.evicts.then(|| region("nibble-recency", plan.segments() * plan.segment / COVERED));
        let recency = recency.transpose()?;
        for socket in (0..plan.grid.tables).map(SocketId) {
            if let Some(node) = topology.binding(socket) {
                index.bind(shape.table_at(socket.0)..shape.table_at(socket.0 + 1), node);
                log.bind(plan, socket, node);
            }
        }
        let no_map = NonNull::slice_from_raw_parts(NonNull::dangling(), 0);
        // SAFETY: the regions live as long as the image.
        let image = unsafe {
            Image::new(
                index.memory(),
                log.mapping().memory(),
                recency.as_ref().map_or(no_map, |map| map.memory()),
            )
        };
        Ok(Self { image: image.expect("a plan gives a valid header"), shape, index, log, recency })
    }

    #[inline(always)]
    pub fn image(&self) -> &Image {
        &self.image
    }

    pub fn index(&self) -> &Region {
        &self.index
    }

    #[inline(always)]
    pub fn pools(&self) -> Option<&Pools> {
        if let LogSpace::Pools(pools) = &self.log { Some(pools) } else { None }
    }

    /// The log space, unless it lies in pools.
    pub fn log(&self) -> Option<&Region> {
        if let LogSpace::Memory(region) = &self.log { Some(region) } else { None }
    }

    /// The files behind the log space, each with its place in that.
    pub fn log_files(&self) -> impl Iterator<Item = (Range<usize>, &File)> {
        let pools = self.pools().into_iter().flat_map(|pools| &pools.members);
        let region = self.log().map(|region| (0..region.memory().len(), region.file()));
        pools.map(|pool| (pool.range.clone(), &pool.file)).chain(region)
    }

    /// The file that holds `at`, and the position in it.
    pub fn file_at(&self, at: Offset) -> (&File, usize) {
        let found = self.log_files().find(|(range, _)| range.contains(&(at.0 as usize)));
        found
            .map(|(range, file)| (file, at.0 as usize - range.start))
            .expect("a value lies in the log")
    }

    /// Maps pages of the log space that are about to be written.
    pub fn commit_log(&self, range: Range<usize>) -> std::io::Result<()> {
        match self.pools().map(|pools| pools.members[range.start / pools.stride].medium) {
            // It would make them all dirty, and the next batch would wait for that.
            Some(Medium::Disk { .. }) => Ok(()),
            _ => self.log.mapping().commit(range),
        }
    }

    /// Gives pages of the log space back, unless they are a pool's.
    pub fn release_log(&self, range: Range<usize>) {
        self.log().inspect(|region| region.release(range));
    }

    pub fn recency(&self) -> Option<&Region> {
        self.recency.as_ref()
    }
}
