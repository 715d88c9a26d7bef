//! What pools and data directories both need of a file system.

use nibble_layout::error::{Error, ErrorKind, Result};
use nix::errno::Errno;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

/// Takes the lock. A daemon that was just killed may hold it a moment longer.
pub(crate) fn lock(file: &File, path: &Path, exclusive: bool) -> Result<()> {
    let kind = if exclusive { libc::LOCK_EX } else { libc::LOCK_SH } | libc::LOCK_NB;
    for _ in 0..400 {
        // SAFETY: the descriptor is open. It keeps the lock until it is closed.
        match Errno::result(unsafe { libc::flock(file.as_raw_fd(), kind) }) {
            Err(Errno::EWOULDBLOCK) => std::thread::sleep(Duration::from_millis(5)),
            other => {
                return other.map(drop).map_err(|cause| Error::os(format!("lock {path:?}"), cause));
            }
        }
    }
    let message =
        format!("{path:?} is in use by another process; stop that first, or choose another folder");
    Err(Error::new(ErrorKind::InvalidInput, message))
}

/// Makes the name of `path` durable.
pub(crate) fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// Makes a folder and its parents, durably.
pub(crate) fn make_folder(path: &Path, mode: u32) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
    DirBuilder::new().recursive(true).mode(mode).create(&path)?;
    missing.into_iter().try_for_each(sync_folder_of)
}
