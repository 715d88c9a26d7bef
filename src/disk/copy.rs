//! Backups of a directory that is in use, and taking one that is not back to an earlier commit.

use super::Directory;
use super::check::Inspection;
use super::edition::Edition;
use super::file::{File, Name, Place};
use super::folder::{Handle, Mode};
use super::log::Commits;
use super::manifest::{Extent, Manifest};
use super::witness::Witness;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use std::sync::Arc;

/// A directory as of its last durable commit.
pub(crate) struct Snapshot {
    pub manifest: Vec<u8>,
    /// The files that it lists, in the order of their names.
    files: Vec<Arc<File>>,
}

impl Directory {
    pub fn snapshot(&self) -> Result<Snapshot> {
        // Under the lock, none of the logs can be removed.
        let state = self.state();
        let mut manifest =
            Manifest { anchors: Vec::new(), is_open: false, ..state.manifest.clone() };
        manifest.prune();
        let logs =
            manifest.logs.iter().map(|log| self.place.open(Name::Log(log.number), Mode::Read));
        let edition = self.edition();
        let slices =
            edition.runs.iter().flat_map(|run| &run.slices).map(|slice| Ok(slice.file.clone()));
        let mut files = logs.chain(slices).collect::<Result<Vec<_>>>()?;
        files.sort_by_key(|file| file.name);
        Ok(Snapshot { manifest: manifest.encode(), files })
    }
}

impl Snapshot {
    /// One of its files, opened anew for reading alone.
    pub fn lend(&self, nth: usize) -> Result<Option<std::os::fd::OwnedFd>> {
        let file = self.files.get(nth).and_then(|file| file.handle.real());
        file.map(nibble_numa::reopen_read_only)
            .transpose()
            .map_err(|cause| Error::os("open a file for a backup", cause))
    }
}

/// Writes a snapshot into an empty folder, and verifies it. `report` is told how many of how many
/// bytes are done. Returns the last commit. The manifest comes last, so no part passes for the whole.
pub(crate) fn back_up(
    manifest: &[u8],
    files: Vec<Box<dyn Handle>>,
    mut target: Place,
    report: impl Fn(u64, u64),
) -> Result<Commit> {
    let manifest = Manifest::decode(manifest, &target)?;
    let (listed, mut done) = (manifest.files(), 0);
    if listed.len() != files.len() {
        return Err(Error::protocol("files are missing from a backup"));
    }
    target.salt = manifest.identity.salt;
    for ((&name, &len), source) in listed.iter().zip(files) {
        let copy = target.open(name, Mode::Create)?;
        target.adopt(name, source).copy_to(&copy, 0..len)?;
        copy.sync()?;
        done += len;
        report(done, listed.values().sum());
    }
    Witness::create(&target)?;
    let last = manifest.last;
    let found = Inspection::with(target.clone(), manifest.clone(), Vec::new(), &|_, _| {});
    found.damage.into_iter().next().map_or_else(|| manifest.write(&target), Err).map(|()| last)
}

/// Drops all commits after `commit`, in one step. Their files go with the next start.
pub(crate) fn restore(mut place: Place, commit: Commit) -> Result<()> {
    let mut manifest = Manifest::read(&mut place)?;
    manifest.hear_witness(&place)?;
    manifest.find_end(&place, Mode::Update)?;
    if commit == manifest.last {
        return Ok(());
    }
    let unknown = || {
        let message = format!(
            "{:?} cannot go back to commit {commit}; `nibble check --commits` lists those that it has, and --keep-commits keeps more",
            place.path()
        );
        Error::new(ErrorKind::InvalidInput, message)
    };
    let mut found = Err(unknown());
    for outline in manifest.outlines().rev().filter(|outline| outline.newest <= commit) {
        let end = Edition::load(&place, outline)
            .and_then(|_| end_of(&place, manifest.logs_of(outline), commit));
        match end {
            Ok(None) => {}
            Ok(Some(end)) => {
                found = Ok((outline.clone(), end));
                break;
            }
            Err(error) => found = Err(error),
        }
    }
    let (outline, end) = found?;
    manifest.start_anew();
    manifest.history.retain_mut(|[first, last]| {
        *last = commit.min(*last);
        first <= last
    });
    manifest.logs.retain(|log| log.number < end.number);
    manifest.logs.push(end);
    manifest
        .anchors
        .retain(|(_, anchor)| anchor.newest <= commit && anchor.first_log <= outline.first_log);
    (manifest.current, manifest.last) = (outline, commit);
    manifest.prune();
    manifest.write(&place)
}

/// Where `commit` ends, if it is in these logs.
fn end_of(place: &Place, logs: &[Extent], commit: Commit) -> Result<Option<Extent>> {
    for &log in logs {
        let mut commits = Commits::of(place, log, 1 << 20)?;
        while let Some(heading) = commits.verify_next()? {
            if heading.commit >= commit {
                return Ok(
                    (heading.commit == commit).then(|| Extent { len: commits.position(), ..log })
                );
            }
        }
    }
    Ok(None)
}
