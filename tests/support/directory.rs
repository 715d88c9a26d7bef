//! A data directory for a test.

use super::daemon::Daemon;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Settings with which a daemon of 16 MiB flushes and merges within a few megabytes of writes.
pub const SMALL: &str = "--tuning=segment=16384,columns=3,disk_unit=65536";

/// It does not exist at first, and is removed in the end.
pub struct Directory {
    pub root: tempfile::TempDir,
    pub path: PathBuf,
}

impl Directory {
    /// On tmpfs, where syncing is quick.
    pub fn new() -> Self {
        Self::within("/dev/shm")
    }

    /// On a real disk, with direct I/O.
    pub fn on_disk() -> Self {
        Self::within(env!("CARGO_TARGET_TMPDIR"))
    }

    fn within(parent: &str) -> Self {
        let root = tempfile::tempdir_in(parent).unwrap();
        Self { path: root.path().join("data/store"), root }
    }

    pub fn name(&self) -> &str {
        self.path.to_str().unwrap()
    }

    /// The flag that names it, and then `others`.
    pub fn flags<'a>(&'a self, others: &[&'a str]) -> Vec<&'a str> {
        [&["--data-dir", self.name()], others].concat()
    }

    pub fn serve(&self, others: &[&str]) -> Daemon {
        Daemon::start(&self.flags(others))
    }

    /// The length of each file. One that is removed meanwhile is left out.
    pub fn lengths(&self) -> BTreeMap<String, u64> {
        let measure = |file: std::fs::DirEntry| {
            Some((file.file_name().into_string().unwrap(), file.metadata().ok()?.len()))
        };
        self.path.read_dir().unwrap().flatten().filter_map(measure).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.lengths().values().sum()
    }

    /// A directory with copies of the files in `source`.
    pub fn copy_of(source: &Path) -> Self {
        let copy = Self::new();
        std::fs::create_dir_all(&copy.path).unwrap();
        for file in source.read_dir().unwrap().map(Result::unwrap) {
            std::fs::write(copy.path.join(file.file_name()), std::fs::read(file.path()).unwrap())
                .unwrap();
        }
        copy
    }
}
