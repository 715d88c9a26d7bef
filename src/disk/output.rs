//! Writes entries that come in order into as many slices as they need.

use super::Directory;
use super::entry::{Entries, Entry};
use super::file::{Fresh, Name};
use super::frame::Writer;
use super::rank::Rank;
use super::slice::{Draft, Slice};
use nibble_layout::error::Result;
use std::sync::Arc;

/// Slices whose contents are durable. Their files go, unless they enter the manifest.
#[derive(Default)]
pub(crate) struct Written {
    pub(super) slices: Vec<Arc<Slice>>,
    pub(super) files: Vec<Fresh>,
}

pub(crate) struct Output<'a> {
    directory: &'a Directory,
    /// A young run gets filters.
    is_young: bool,
    slice_len: u64,
    draft: Option<Draft>,
    written: Written,
    /// The bytes of those slices.
    done: u64,
}

impl<'a> Output<'a> {
    pub fn new(directory: &'a Directory, is_young: bool, slice_len: u64) -> Self {
        Self { directory, is_young, slice_len, draft: None, written: Written::default(), done: 0 }
    }

    /// Whether it has `len` bytes, and may end before `rank`.
    #[inline(always)]
    pub fn has(&self, len: u64, rank: Rank) -> bool {
        self.draft
            .as_ref()
            .is_some_and(|draft| self.done + draft.frames.position() >= len && draft.last != rank)
    }

    #[inline(always)]
    pub fn add(&mut self, rank: Rank, entry: Entry<'_>) -> Result<()> {
        if self.draft.is_none() || self.has(self.done + self.slice_len, rank) {
            self.begin_slice(rank)?;
        }
        self.draft.as_mut().expect("one was begun").add(rank, entry)
    }

    /// Adds the current entry of `source`, whatever its length.
    #[inline(always)]
    pub(super) fn copy(&mut self, rank: Rank, source: &mut Entries) -> Result<()> {
        self.add(rank, source.entry())?;
        while let Some(piece) = source.piece()? {
            self.draft.as_mut().expect("it has the entry").frames.pieces(piece)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn begin_slice(&mut self, first: Rank) -> Result<()> {
        self.end_slice()?;
        let (fresh, file) = self.directory.create(Name::Slice)?;
        self.written.files.push(fresh);
        self.draft = Some(Draft::new(
            Writer::new(file, self.directory.sizes.write_step),
            first,
            self.is_young,
        ));
        Ok(())
    }

    fn end_slice(&mut self) -> Result<()> {
        if let Some(slice) = self.draft.take().map(Draft::finish).transpose()? {
            self.done += slice.label.len;
            self.written.slices.push(Arc::new(slice));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Written> {
        self.end_slice().map(|()| self.written)
    }
}
