//! The shared memory of a store: created, bound to its sockets, and mapped.

use super::plan::Plan;
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::HashKind;
use nibble_layout::image::Image;
use nibble_layout::recency::COVERED;
use nibble_layout::shape::{Shape, ShapeWords};
use nibble_numa::{Region, Topology};
use std::hash::{BuildHasher, RandomState};
use std::ptr::NonNull;

/// The regions, and the image that points into them.
pub(crate) struct Memory {
    image: Image,
    pub shape: Shape,
    index: Region,
    log: Region,
    recency: Option<Region>,
}

/// A number that no one can guess.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(0)
}

impl Memory {
    pub fn new(plan: &Plan, hash: HashKind, topology: &Topology) -> Result<Self> {
        let region = |name: &str, len: usize| {
            Region::new(name, len)
                .map_err(|cause| Error::os(format!("map {} MiB for {name}", len >> 20), cause))
        };
        let shape = Shape { hash, seed: [random(), random()], grid: plan.grid };
        let index = region("nibble-index", shape.index_len())?;
        let log = region("nibble-log", plan.log_len())?;
        let recency =
            plan.evicts.then(|| region("nibble-recency", plan.segments() * plan.segment / COVERED));
        let recency = recency.transpose()?;
        for socket in plan.sockets() {
            if let Some(node) = topology.binding(socket) {
                index.bind(shape.table_at(socket.0)..shape.table_at(socket.0 + 1), node);
                log.bind(plan.segment_range(socket), node);
                log.bind(plan.extent_range(socket), node);
            }
        }
        let no_map = NonNull::slice_from_raw_parts(NonNull::dangling(), 0);
        // SAFETY: nothing else can reach the new regions yet, and they live as long as the image.
        let image = unsafe {
            index.memory().cast::<ShapeWords>().write(shape.encode());
            Image::new(
                index.memory(),
                log.memory(),
                recency.as_ref().map_or(no_map, Region::memory),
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

    pub fn log(&self) -> &Region {
        &self.log
    }

    pub fn recency(&self) -> Option<&Region> {
        self.recency.as_ref()
    }
}
