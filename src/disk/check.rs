//! Verifies each byte that counts in a directory that is not in use, and reads what is sound.

use super::entry::Entries;
use super::file::{Name, Place};
use super::folder::Mode;
use super::log::{Commits, Heading};
use super::manifest::{Extent, Manifest};
use super::rank::Rank;
use super::slice::{Label, Slice};
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::{HashKind, Hasher};
use std::collections::BTreeMap;

const STEP: usize = 1 << 20;

/// What was found. No file was changed for it.
pub(crate) struct Inspection {
    place: Place,
    manifest: Manifest,
    /// One error for each file that is at fault.
    pub damage: Vec<Error>,
    /// The commits that the directory can be taken back to.
    pub commits: Vec<Heading>,
}

/// One step of rebuilding a store.
pub(crate) enum Salvaged<'a> {
    Clear,
    /// A cursor that stands at an entry.
    Entry(&'a mut Entries),
}

impl Inspection {
    /// `report` is told how many of how many bytes are done.
    pub fn of(mut place: Place, report: &dyn Fn(u64, u64)) -> Result<Self> {
        let mut manifest = Manifest::read(&mut place)?;
        let damage = Vec::from_iter(manifest.hear_witness(&place).err());
        // A log that cannot be read is reported below.
        let _ = manifest.find_end(&place, Mode::Read);
        Ok(Self::with(place, manifest, damage, report))
    }

    pub(super) fn with(
        place: Place,
        manifest: Manifest,
        damage: Vec<Error>,
        report: &dyn Fn(u64, u64),
    ) -> Self {
        let labels: BTreeMap<_, _> = manifest
            .outlines()
            .flat_map(|outline| outline.labels())
            .map(|label| (label.number, label))
            .collect();
        let (files, mut done) = (manifest.files(), 0);
        let mut found = Self { place, manifest, damage, commits: Vec::new() };
        for (&name, &len) in &files {
            let verified = match name {
                Name::Log(number) => found.verify_log(Extent { number, len }),
                _ => found.verify_slice(labels[&name.number().expect("a slice has one")]),
            };
            found.damage.extend(verified.err());
            done += len;
            report(done, files.values().sum());
        }
        let oldest =
            found.manifest.outlines().map(|outline| outline.newest).min().unwrap_or_default();
        found.commits.retain(|heading| heading.commit >= oldest);
        found
    }

    fn hasher(&self) -> Hasher {
        Hasher::new(self.manifest.identity.hash, self.manifest.identity.seed)
    }

    fn verify_log(&mut self, log: Extent) -> Result<()> {
        let mut commits = Commits::of(&self.place, log, STEP)?;
        while let Some(heading) = commits.verify_next()? {
            self.commits.push(heading);
        }
        Ok(())
    }

    fn verify_slice(&self, label: Label) -> Result<()> {
        let (slice, hasher) = (Slice::open(&self.place, label)?, self.hasher());
        let (mut entries, mut last, mut count) = (slice.between(0..usize::MAX, STEP), Rank(0), 0);
        while entries.advance()? {
            let rank = Rank::of_key(entries.entry().key, &hasher);
            if rank < last || !slice.may_hold(rank) {
                return Err(entries.frames.damaged("an entry is out of order"));
            }
            while entries.piece()?.is_some() {}
            (last, count) = (rank, count + 1);
        }
        if count == slice.sums.entries {
            Ok(())
        } else {
            Err(entries.frames.damaged("entries are missing"))
        }
    }

    pub fn hash(&self) -> HashKind {
        self.manifest.identity.hash
    }

    pub fn last_commit(&self) -> Commit {
        self.manifest.last
    }

    /// The number of logs and slices, and their bytes.
    pub fn files(&self) -> (usize, u64) {
        let files = self.manifest.files();
        (files.len(), files.values().sum())
    }

    /// Gives `apply` all that can be read, the oldest first. It passes over a damaged block of a
    /// run, and over the rest of a damaged log. A failure of `apply` itself is the inner error.
    pub fn salvage<E>(
        &self,
        mut apply: impl FnMut(Salvaged<'_>) -> Result<Result<(), E>>,
    ) -> Result<(), E> {
        let (outline, hasher) = (&self.manifest.current, self.hasher());
        for (from, labels) in outline.runs.iter().rev() {
            for slice in labels.iter().filter_map(|&label| Slice::open(&self.place, label).ok()) {
                for fence in 0..slice.fences() {
                    let mut entries = slice.between(fence..fence + 1, STEP);
                    while entries.advance() == Ok(true) {
                        if Rank::of_key(entries.entry().key, &hasher) >= *from {
                            let Ok(applied) = apply(Salvaged::Entry(&mut entries)) else { break };
                            applied?;
                        }
                    }
                }
            }
        }
        for &log in self.manifest.logs_of(outline) {
            let open = || Commits::of(&self.place, log, STEP);
            let (Ok(mut scout), Ok(mut commits)) = (open(), open()) else { continue };
            // Only whole commits.
            while let (Ok(Some(_)), Ok(Some(heading))) = (scout.verify_next(), commits.advance()) {
                if heading.clears {
                    apply(Salvaged::Clear).unwrap_or(Ok(()))?;
                }
                while commits.entries.advance() == Ok(true) {
                    apply(Salvaged::Entry(&mut commits.entries)).unwrap_or(Ok(()))?;
                }
            }
        }
        Ok(())
    }
}
