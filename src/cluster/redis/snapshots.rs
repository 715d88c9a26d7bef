//! Keeps the snapshots of a node's server, in the folder `redis` of its data directory.
//!
//! A snapshot is the server's own RDB file, named after its commit. It counts once the file `snapshots`
//! lists it, so a missing one is never taken for an empty shard:
//!
//! ```text
//! nibble redis snapshots 1
//! <commit> <length of the file>      one line for each, rising
//! <CRC-32 of all before, in hex>
//! ```

use nibble_layout::error::{Error, ErrorKind, Result};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

const FOLDER: &str = "redis";
const LIST: &str = "snapshots";
const NEXT_LIST: &str = "snapshots.new";
const TITLE: &str = "nibble redis snapshots ";
const VERSION: &str = "1";
const MAX_LIST_LEN: u64 = 1 << 20;

/// A commit, and the length of its file.
type Snapshot = (u64, u64);

pub(super) struct Snapshots {
    pub folder: PathBuf,
    listed: Vec<Snapshot>,
    /// Whether the list on disk may be another one, after a failed write.
    is_in_doubt: bool,
}

fn encode(listed: &[Snapshot]) -> String {
    let lines = String::from_iter(listed.iter().map(|(commit, len)| format!("{commit} {len}\n")));
    let text = format!("{TITLE}{VERSION}\n{lines}");
    format!("{text}{:08x}\n", crc32fast::hash(text.as_bytes()))
}

fn decode(path: &Path, bytes: &[u8]) -> Result<Vec<Snapshot>> {
    let text = String::from_utf8_lossy(bytes);
    let version =
        text.lines().next().and_then(|line| line.strip_prefix(TITLE)?.parse::<u32>().ok());
    if let Some(version) = version.filter(|version| version.to_string() != VERSION) {
        let message = format!(
            "{path:?} has format {version}, and this release reads format {VERSION}; upgrade it"
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    let pairs = text.lines().filter_map(|line| line.split_once(' '));
    let listed =
        Vec::from_iter(pairs.filter_map(|(commit, len)| commit.parse().ok().zip(len.parse().ok())));
    (encode(&listed) == text)
        .then_some(listed)
        .ok_or_else(|| Error::new(ErrorKind::Damaged, format!("{path:?} is damaged")))
}

impl Snapshots {
    /// Reads the list, or makes an empty one if the node `is_new`.
    pub fn open(data_directory: &Path, is_new: bool) -> Result<Self> {
        let folder = std::path::absolute(data_directory.join(FOLDER))
            .map_err(|cause| Error::os("find the data directory", cause))?;
        let (path, mut bytes) = (folder.join(LIST), Vec::new());
        let mut this = Self { folder, listed: Vec::new(), is_in_doubt: true };
        match File::open(&path).and_then(|file| file.take(MAX_LIST_LEN).read_to_end(&mut bytes)) {
            Ok(_) => this.listed = decode(&path, &bytes)?,
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(Error::os(format!("read {path:?}"), cause));
            }
            Err(_) if is_new => {
                let made = DirBuilder::new().recursive(true).mode(0o700).create(&this.folder);
                made.and_then(|()| File::open(data_directory)?.sync_all())
                    .map_err(|cause| this.failure(cause))?;
            }
            Err(_) => {
                let message = format!(
                    "{path:?} is missing: this node has run without --redis-server, or has lost its snapshots; nothing has been deleted"
                );
                return Err(Error::new(ErrorKind::Damaged, message));
            }
        }
        // The last process may have ended between a rename of the list and its sync.
        match bytes.is_empty() {
            true => this.replace(Vec::new())?,
            false => this.sync_folder().map_err(|cause| this.failure(cause))?,
        }
        this.is_in_doubt = false;
        Ok(this)
    }

    fn failure(&self, cause: io::Error) -> Error {
        Error::os(format!("write to {:?}", self.folder), cause)
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(&self.folder)?.sync_all()
    }

    fn path_of(&self, commit: u64) -> PathBuf {
        self.folder.join(format!("{commit}.rdb"))
    }

    /// The commit of the last snapshot, or 0.
    pub fn last(&self) -> u64 {
        self.listed.last().map_or(0, |&(commit, _)| commit)
    }

    /// The file of the last snapshot, if there is one.
    pub fn last_file(&self) -> Result<Option<PathBuf>> {
        let Some(&(commit, len)) = self.listed.last() else { return Ok(None) };
        let path = self.path_of(commit);
        match path.metadata() {
            Ok(found) if found.len() == len => Ok(Some(path)),
            Ok(_) => Err(Error::new(
                ErrorKind::Damaged,
                format!("the snapshot {path:?} has another length than it was saved with"),
            )),
            Err(cause) => Err(Error::os(format!("read the snapshot {path:?}"), cause)),
        }
    }

    /// Replaces the list durably, and deletes the files that it no longer has.
    fn replace(&mut self, listed: Vec<Snapshot>) -> Result<()> {
        if listed == self.listed && !self.is_in_doubt {
            return Ok(());
        }
        let (next, path) = (self.folder.join(NEXT_LIST), self.folder.join(LIST));
        let write = || {
            let mut file = File::create(&next)?;
            file.write_all(encode(&listed).as_bytes()).and_then(|()| file.sync_all())
        };
        write().map_err(|cause| self.failure(cause))?;
        self.is_in_doubt = true;
        fs::rename(&next, path)
            .and_then(|()| self.sync_folder())
            .map_err(|cause| self.failure(cause))?;
        self.is_in_doubt = false;
        for dropped in std::mem::replace(&mut self.listed, listed)
            .iter()
            .filter(|it| !self.listed.contains(it))
        {
            // A file that stays is deleted with the strays.
            let _ = fs::remove_file(self.path_of(dropped.0));
        }
        Ok(())
    }

    /// Makes `file` the snapshot of `commit`, which is above all others.
    pub fn add(&mut self, commit: u64, file: &Path) -> Result<()> {
        let take = || {
            let opened = File::open(file)?;
            opened
                .sync_all()
                .and_then(|()| fs::rename(file, self.path_of(commit)))
                .and_then(|()| self.sync_folder())?;
            Ok(opened.metadata()?.len())
        };
        let len = take().map_err(|cause| self.failure(cause))?;
        self.replace([&self.listed[..], &[(commit, len)]].concat())
    }

    /// Shows that the list can be written.
    pub fn rewrite_list(&mut self) -> Result<()> {
        self.is_in_doubt = true;
        self.replace(self.listed.clone())
    }

    /// Drops the snapshots above `commit`.
    pub fn truncate(&mut self, commit: u64) -> Result<()> {
        self.replace(self.listed.iter().copied().filter(|it| it.0 <= commit).collect())
    }

    /// Drops the snapshots that no rollback to `recovery_point` or later needs.
    pub fn prune(&mut self, recovery_point: u64) -> Result<()> {
        let covered = self.listed.partition_point(|it| it.0 <= recovery_point);
        self.replace(self.listed[covered.saturating_sub(1)..].into())
    }

    /// Deletes the RDB files that are not listed. No server may be running.
    pub fn delete_strays(&self) {
        let is_stray = |path: &PathBuf| {
            path.extension().is_some_and(|it| it == "rdb")
                && !self.listed.iter().any(|it| self.path_of(it.0) == *path)
        };
        let files =
            self.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        files
            .filter(|path| !self.is_in_doubt && is_stray(path))
            .for_each(|path| _ = fs::remove_file(path));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_of_format_1_is_read_and_any_other_is_refused() {
        let (fixture, path) =
            (include_bytes!("../../../tests/fixtures/redis-snapshots-1"), Path::new("list"));
        assert_eq!(decode(path, fixture), Ok(vec![(41, 1203), (17_592_186_044_418, 88)]));
        for at in 0..fixture.len() {
            let mut changed = fixture.to_vec();
            changed[at] ^= 2;
            assert!(
                decode(path, &changed).is_err() && decode(path, &fixture[..at]).is_err(),
                "{at}"
            );
        }
        assert_eq!(
            decode(path, b"nibble redis snapshots 2\n").unwrap_err().kind(),
            ErrorKind::Unsupported
        );
    }

    #[test]
    fn a_rollback_finds_the_last_snapshot_at_or_below_its_commit() {
        let root = tempfile::tempdir().unwrap();
        assert!(Snapshots::open(root.path(), false).is_err());
        let mut snapshots = Snapshots::open(root.path(), true).unwrap();
        for commit in [2, 4, 7, 9] {
            fs::write(root.path().join("saved"), commit.to_string()).unwrap();
            snapshots.add(commit, &root.path().join("saved")).unwrap();
        }
        snapshots.prune(6).and_then(|()| snapshots.truncate(8)).unwrap();
        let mut reopened = Snapshots::open(root.path(), false).unwrap();
        assert_eq!((reopened.last(), reopened.folder.read_dir().unwrap().count()), (7, 3));
        reopened.truncate(6).unwrap();
        let file = reopened.last_file().unwrap().unwrap();
        assert_eq!(fs::read(&file).unwrap(), b"4");
        fs::write(file, "").unwrap();
        assert!(reopened.last_file().is_err());
    }
}
