//! Backs up a directory that is in use, and restores an unused directory to an earlier commit.

use super::check::Inspection;
use super::directory::Directory;
use super::durable_mark::DurableMark;
use super::feed_file::read_slots;
use super::file::{DataFolder, File, Name};
use super::folder::{Handle, Mode};
use super::log::LogReader;
use super::manifest::{LogInfo, Manifest};
use super::version::Version;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use std::sync::Arc;

/// A directory as of its last durable commit.
pub(crate) struct Snapshot {
    pub manifest: Vec<u8>,
    /// The files that the manifest lists, in the order of their names.
    files: Vec<Arc<File>>,
}

impl Directory {
    pub fn snapshot(&self) -> Result<Snapshot> {
        // No log can be removed while the state is locked.
        let state = self.state();
        if state.manifest.last != Commit::NONE
            && state
                .feed_slots
                .iter()
                .any(|slot| slot.commit == state.manifest.last && !slot.is_consistent)
        {
            let message = "this replica's last commit holds only a part of a copy or of a commit; try again, or back up its primary";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let mut manifest =
            Manifest { retained: Vec::new(), is_open: false, ..state.manifest.clone() };
        manifest.prune();
        // A backup has no file `position`, so its feed must not reach back past a commit with a state.
        let labelled = state.feed_slots.iter().map(|slot| slot.commit.min(manifest.last));
        manifest.current.newest = labelled.fold(manifest.current.newest, Commit::max);
        let logs =
            manifest.logs.iter().map(|log| self.place.open(Name::Log(log.number), Mode::Read));
        let version = self.version();
        let tables =
            version.runs.iter().flat_map(|run| &run.tables).map(|table| Ok(table.file.clone()));
        let mut files = logs.chain(tables).collect::<Result<Vec<_>>>()?;
        files.sort_by_key(|file| file.name);
        Ok(Snapshot { manifest: manifest.encode(), files })
    }
}

impl Snapshot {
    /// Opens file number `nth` of the snapshot again, read-only. Returns `None` past the last file.
    pub fn lend(&self, nth: usize) -> Result<Option<std::os::fd::OwnedFd>> {
        let file = self.files.get(nth).and_then(|file| file.handle.real());
        file.map(nibble_numa::reopen_read_only)
            .transpose()
            .map_err(|cause| Error::os("open a file for a backup", cause))
    }
}

/// Writes a snapshot into an empty folder, verifies the copy, and returns its last commit. Calls
/// `report` with the bytes done and the total. The manifest is written last, so a partial copy
/// cannot be mistaken for a complete backup.
pub(crate) fn back_up(
    manifest: &[u8],
    files: Vec<Box<dyn Handle>>,
    mut target: DataFolder,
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
    DurableMark::create(&target)?;
    let last = manifest.last;
    let found = Inspection::with(target.clone(), manifest.clone(), Vec::new(), &|_, _| {});
    if let Some(damage) = found.damage.into_iter().next() {
        return Err(damage);
    }
    manifest.write(&target)?;
    Ok(last)
}

/// Atomically drops all commits after `commit`. The next start removes their files.
pub(crate) fn restore(mut place: DataFolder, commit: Commit) -> Result<()> {
    let mut manifest = Manifest::read(&mut place)?;
    manifest.apply_durable_mark(&place)?;
    manifest.find_end(&place, Mode::Update)?;
    if manifest.shard.is_some() {
        let message = format!(
            "{:?} belongs to a node of a cluster, which cannot go back alone; use `nibble cluster restore`",
            place.path()
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    } else if commit == manifest.last {
        return Ok(());
    }
    if read_slots::<2>(&place)?
        .iter()
        .flatten()
        .any(|(slot, _)| slot.is_replica && slot.commit > commit)
    {
        let message = format!(
            "{:?} was a replica at commit {commit}, which may hold only a part of a copy or of its primary's commit; restore the primary instead",
            place.path()
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let unknown = || {
        let message = format!(
            "{:?} cannot go back to commit {commit}; `nibble check --commits` lists those that it has, and --keep-commits keeps more",
            place.path()
        );
        Error::new(ErrorKind::InvalidInput, message)
    };
    let mut found = Err(unknown());
    for stored in manifest.versions().rev().filter(|stored| stored.newest <= commit) {
        let end = Version::load(&place, stored)
            .and_then(|_| end_of(&place, manifest.logs_of(stored), commit));
        match end {
            Ok(None) => {}
            Ok(Some(end)) => {
                found = Ok((stored.clone(), end));
                break;
            }
            Err(error) => found = Err(error),
        }
    }
    let (stored, end) = found?;
    manifest.record_start();
    for [_, last] in &mut manifest.history {
        *last = commit.min(*last);
    }
    manifest.history.retain(|[first, last]| first <= last);
    manifest.logs.retain(|log| log.number < end.number);
    manifest.logs.push(end);
    manifest
        .retained
        .retain(|(_, kept)| kept.newest <= commit && kept.first_log <= stored.first_log);
    manifest.current = stored;
    manifest.last = commit;
    manifest.prune();
    manifest.write(&place)
}

/// Returns the log that holds `commit`, with the length at which that commit ends.
fn end_of(place: &DataFolder, logs: &[LogInfo], commit: Commit) -> Result<Option<LogInfo>> {
    for &log in logs {
        let mut commits = LogReader::of(place, log, 1 << 20)?;
        while let Some(header) = commits.verify_next()? {
            if header.commit >= commit {
                return Ok(
                    (header.commit == commit).then(|| LogInfo { len: commits.position(), ..log })
                );
            }
        }
    }
    Ok(None)
}
