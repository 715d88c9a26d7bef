//! The memory of one run of a daemon, mapped into this process.
//!
//! Readers take no lock, so an attachment is never unmapped while its client lives. When its daemon
//! ends it is blanked instead, which frees the memory and fails every read that is still under way.

use crate::cpu::{self, Rdpid};
use crate::handshake::Greeting;
use crate::mapping::{Mapping, READ, WRITE};
use nibble_layout::HUGE_PAGE;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::image::Image;
use nibble_layout::index::Grid;
use nibble_layout::limits::MAX_KEY_LEN;
use nibble_layout::read::Found;
use nibble_layout::shape::{LAYOUT_VERSION, Shape, ShapeWords};
use nibble_layout::status::Status;
use nibble_layout::tally::{self, Counts, Tally};
use nibble_layout::target::Target;
use nibble_layout::wire::welcome::Role;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

const ROLES: [(Role, nix::sys::mman::ProtFlags); 3] =
    [(Role::INDEX, READ), (Role::LOG, READ), (Role::RECENCY, WRITE)];

/// Address space for a store. A later run of the same shape takes it over.
struct Space {
    mapping: Mapping,
    /// Where each of `ROLES` lies.
    ranges: [Range<usize>; 3],
    grid: Grid,
}

pub(crate) struct Attachment {
    pub instance: u64,
    /// `None` if this release cannot read the store directly.
    image: Option<Image>,
    status: NonNull<Status>,
    status_page: Mapping,
    tally: NonNull<Tally>,
    tally_pages: Mapping,
    rdpid: Option<Rdpid>,
    space: Option<Arc<Space>>,
    retired: AtomicBool,
    /// The commit of the last write that it has acknowledged, and whether `sync` has told its fate.
    last_commit: AtomicU64,
    pub is_settled: AtomicBool,
    previous: Option<Arc<Attachment>>,
}

// SAFETY: `status` and `tally` point into their mappings, and consist of atomics.
unsafe impl Send for Attachment {}
// SAFETY: as above.
unsafe impl Sync for Attachment {}

impl Attachment {
    /// Maps the daemon's memory. `previous` is retired.
    fn new(greeting: &Greeting, previous: Option<Arc<Self>>) -> Result<Self> {
        let len = size_of::<Status>();
        let status_page = Mapping::of(greeting.only(Role::STATUS, len)?, 0, len, READ)?;
        // A late greeting from a dead daemon must not displace a live one.
        // SAFETY: the page is mapped, and any bits are valid.
        if !unsafe { status_page.all().cast::<Status>().as_ref() }.is_alive() {
            return Err(Error::new(ErrorKind::Disconnected, "the daemon went away"));
        }
        previous.as_deref().map_or(Ok(()), Self::retire)?;
        let reusable = previous.as_ref().and_then(|previous| previous.space.as_ref());
        let space = readable_shape(greeting)
            .map(|shape| Space::map(greeting, shape.grid, reusable))
            .transpose()?;
        let image = space.as_ref().and_then(|space| {
            let [index, log, recency] =
                space.ranges.clone().map(|range| space.mapping.memory(range));
            // SAFETY: the attachment keeps the space, in which the recency map is always writable.
            unsafe { Image::new(index, log, recency) }
        });
        let rdpid = Rdpid::detect();
        let tally_pages = Mapping::reserve(size_of::<Tally>(), 0)?;
        match greeting.only(Role::TALLY, size_of::<Tally>()) {
            Ok(file) => tally_pages.place(0..size_of::<Tally>(), file, 0, WRITE)?,
            Err(_) => tally_pages.blank(0..size_of::<Tally>(), WRITE)?,
        }
        let (instance, status) = (greeting.welcome.instance, status_page.all().cast());
        Ok(Self {
            instance,
            image,
            status,
            status_page,
            tally: tally_pages.all().cast(),
            tally_pages,
            rdpid,
            space,
            retired: AtomicBool::new(false),
            last_commit: AtomicU64::new(0),
            is_settled: AtomicBool::new(false),
            previous,
        })
    }

    #[inline(always)]
    pub fn status(&self) -> &Status {
        // SAFETY: the page is mapped for as long as `self` lives, and any bits are valid.
        unsafe { self.status.as_ref() }
    }

    /// Where this thread counts for the daemon's metrics.
    #[inline(always)]
    pub fn counts(&self) -> &Counts {
        self.tally().of(self.rdpid.map_or_else(cpu::current, Rdpid::cpu))
    }

    #[inline(always)]
    fn tally(&self) -> &Tally {
        // SAFETY: the pages are mapped and writable for as long as `self` lives, and any bits are valid.
        unsafe { self.tally.as_ref() }
    }

    #[inline(always)]
    pub fn image(&self) -> Option<&Image> {
        self.image.as_ref()
    }

    /// The first try of a direct read. Returns whether it was a hit, which it counts.
    #[inline(always)]
    pub fn read_first(&self, key: &[u8], out: &mut impl Target) -> bool {
        // The status comes after the copy: what a dead daemon's memory holds is no answer.
        let is_hit = self.image().is_some_and(
            #[inline(always)]
            |image| image.read_first(key, out),
        ) && self.status().is_alive();
        if is_hit {
            tally::add(&self.counts().reads, 1);
        }
        is_hit
    }

    /// The rest of that read. Returns whether the key is there, or `None` if the daemon must say.
    #[inline]
    pub fn search(&self, key: &[u8], out: &mut impl Target) -> Option<bool> {
        let found = self.image().filter(|_| key.len() <= MAX_KEY_LEN)?.search(key, out);
        if found == Found::Busy || !self.status().is_alive() {
            return None;
        }
        let counts = self.counts();
        tally::add(&counts.reads, 1);
        tally::add(&counts.misses, u64::from(found == Found::Miss));
        Some(found == Found::Hit)
    }

    #[inline(always)]
    pub fn note_commit(&self, commit: u64) {
        if commit > self.last_commit.load(Relaxed) {
            self.last_commit.fetch_max(commit, Relaxed);
        }
    }

    /// This run and each before it that has acknowledged a write, with the commit of the last one.
    pub fn commits(&self) -> impl Iterator<Item = (&Self, Commit)> {
        let all = std::iter::successors(Some(self), |daemon| daemon.previous.as_deref());
        all.map(|daemon| (daemon, daemon.last_commit.load(Relaxed).into()))
            .filter(|(_, commit)| *commit != Commit::NONE)
    }

    /// Lets go of the daemon's memory. The status goes first, so no read of the zeroes counts.
    fn retire(&self) -> Result<()> {
        if !self.retired.load(Relaxed) {
            self.status_page.blank(0..size_of::<Status>(), READ)?;
            self.tally_pages.blank(0..size_of::<Tally>(), WRITE)?;
            self.space.as_deref().map_or(Ok(()), Space::blank)?;
            self.retired.store(true, Relaxed);
        }
        Ok(())
    }
}

impl Drop for Attachment {
    /// In a loop, since there is one link for each restart that the client has seen.
    fn drop(&mut self) {
        while let Some(mut previous) = self.previous.take().and_then(Arc::into_inner) {
            self.previous = previous.previous.take();
        }
    }
}

fn readable_shape(greeting: &Greeting) -> Option<Shape> {
    let mut header = [0; size_of::<ShapeWords>()];
    let file = greeting
        .only(Role::INDEX, header.len())
        .ok()
        .filter(|_| greeting.welcome.layout == LAYOUT_VERSION)?;
    nix::sys::uio::pread(file, &mut header, 0).ok()?;
    Shape::decode(std::array::from_fn(|nth| u64::from_le_bytes(header.as_chunks().0[nth])))
}

impl Space {
    fn map(greeting: &Greeting, grid: Grid, reusable: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let mut end = 0usize;
        let ranges = ROLES.map(|(role, _)| {
            let start = end.next_multiple_of(HUGE_PAGE);
            end = start
                + greeting.parts(role).map(|(part, _)| part.offset + part.len).max().unwrap_or(0);
            start..end
        });
        let space = match reusable.filter(|space| space.ranges == ranges && space.grid == grid) {
            Some(space) => space.clone(),
            None => Arc::new(Self { mapping: Mapping::reserve(end, 0)?, ranges, grid }),
        };
        for ((role, protection), range) in ROLES.into_iter().zip(&space.ranges) {
            for (part, file) in greeting.parts(role) {
                let start = range.start + part.offset;
                space.mapping.place(start..start + part.len, file, 0, protection)?;
            }
        }
        Ok(space)
    }

    fn blank(&self) -> Result<()> {
        ROLES
            .iter()
            .zip(self.ranges.clone())
            .try_for_each(|(role, range)| self.mapping.blank(range, role.1))
    }
}

/// The latest attachment of a client, which keeps the earlier ones.
pub(crate) struct Current(AtomicPtr<Attachment>);

impl Current {
    pub fn new(greeting: &Greeting) -> Result<Self> {
        Ok(Self(AtomicPtr::new(
            Arc::into_raw(Arc::new(Attachment::new(greeting, None)?)).cast_mut(),
        )))
    }

    #[inline(always)]
    pub fn get(&self) -> &Attachment {
        // SAFETY: every attachment that was ever stored here lives until `self` is dropped.
        unsafe { &*self.0.load(Acquire) }
    }

    pub fn share(&self) -> Arc<Attachment> {
        let attachment = self.0.load(Acquire);
        // SAFETY: the pointer came from `Arc::into_raw`, and is kept alive as in `get`.
        unsafe {
            Arc::increment_strong_count(attachment);
            Arc::from_raw(attachment)
        }
    }

    /// Lets go of the memory of a daemon that has ended. Calls must not overlap with `follow`.
    pub fn retire_if_dead(&self) -> Result<()> {
        if self.get().status().is_alive() { Ok(()) } else { self.get().retire() }
    }

    /// Attaches to the daemon that sent `greeting`, unless it is the present one. Calls must not
    /// overlap.
    pub fn follow(&self, greeting: &Greeting) -> Result<Arc<Attachment>> {
        let old = self.share();
        if old.instance != greeting.welcome.instance || !old.status().is_alive() {
            let new = Arc::into_raw(Arc::new(Attachment::new(greeting, Some(old))?));
            // SAFETY: the old pointer came from `Arc::into_raw`, and the new attachment keeps it alive.
            drop(unsafe { Arc::from_raw(self.0.swap(new.cast_mut(), Release)) });
        }
        Ok(self.share())
    }
}

impl Drop for Current {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Arc::into_raw`, and nothing borrows `self`.
        drop(unsafe { Arc::from_raw(*self.0.get_mut()) });
    }
}
