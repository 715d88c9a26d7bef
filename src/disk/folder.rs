//! What a data directory needs of a file system, and the real one. Tests have a simulated one.

use crate::files;
use nibble_layout::error::{Error, Result};
use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Reads and writes start and end at multiples of this, in the file and in memory.
pub(super) const PAGE: usize = 4096;

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Read,
    Update,
    Create,
}

/// An open file.
pub(crate) trait Handle: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills `bytes`, unless the file ends. Returns how many it has read.
    fn read_at(&self, bytes: &mut [u8], at: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// After a failure, what was written since the last call may be lost whatever later calls say.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// The kernel's file, if there is one.
    fn real(&self) -> Option<&fs::File>;
}

/// A folder that no other process uses.
pub(crate) trait Folder: Send + Sync + std::fmt::Debug {
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<String>>;
    /// Only a file that `is_cached` may be read and written in parts of pages.
    fn open(&self, name: &str, mode: Mode, is_cached: bool) -> io::Result<Box<dyn Handle>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// The free bytes of its file system.
    fn room(&self) -> Option<u64>;
}

/// A folder of the host, locked for as long as this exists.
#[derive(Debug)]
pub(crate) struct RealFolder {
    path: PathBuf,
    lock: fs::File,
}

impl RealFolder {
    /// Makes the folder, durably, if it is missing.
    pub fn create(path: &Path) -> Result<Self> {
        files::make_folder(path, 0o700)
            .map_err(|cause| Error::os(format!("create {path:?}"), cause))?;
        Self::open(path)
    }

    pub fn open(path: &Path) -> Result<Self> {
        let failed = |cause| Error::os(format!("open {path:?}"), cause);
        let lock = fs::File::options()
            .read(true)
            .custom_flags(libc::O_DIRECTORY)
            .open(path)
            .map_err(failed)?;
        files::lock(&lock, path, true)?;
        Ok(Self { path: std::path::absolute(path).map_err(failed)?, lock })
    }
}

impl Drop for RealFolder {
    fn drop(&mut self) {
        // A child that is being started has the descriptor too, for a moment.
        // SAFETY: the descriptor is open.
        unsafe { libc::flock(self.lock.as_raw_fd(), libc::LOCK_UN) };
    }
}

impl Folder for RealFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.path.read_dir()?.map(|found| Ok(found?.file_name().to_string_lossy().into())).collect()
    }

    fn open(&self, name: &str, mode: Mode, is_cached: bool) -> io::Result<Box<dyn Handle>> {
        let (mut options, is_new) = (fs::File::options(), mode == Mode::Create);
        options.read(true).write(mode != Mode::Read).create(is_new).truncate(is_new).mode(0o600);
        let mut open = |flags| options.custom_flags(flags).open(self.path.join(name));
        Ok(Box::new(match open(if is_cached { 0 } else { libc::O_DIRECT }) {
            // The file system has no direct I/O.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => open(0)?,
            other => other?,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.lock.sync_all()
    }

    fn room(&self) -> Option<u64> {
        let found = nix::sys::statvfs::fstatvfs(&self.lock).ok()?;
        (found.blocks() > 0).then(|| found.blocks_available().saturating_mul(found.fragment_size()))
    }
}

impl Handle for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, bytes: &mut [u8], at: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < bytes.len() && done % PAGE == 0 {
            match FileExt::read_at(self, &mut bytes[done..], at + done as u64) {
                Ok(0) => break,
                Ok(len) => done += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.write_all_at(bytes, at)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn real(&self) -> Option<&fs::File> {
        Some(self)
    }
}
