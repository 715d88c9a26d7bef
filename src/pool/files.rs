//! The folder of a pool: its two files, their locks, and the room that the pool takes.

use super::format::{self, Field, HEADER, Identity};
use crate::files::{lock, make_folder, sync_folder_of};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_numa::{Sharing, host, loan};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, FsType, TMPFS_MAGIC, fstatfs};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const POOL: &str = "pool";
/// A copy of the pool's identity. Without it, a pool that was removed would look like a first start.
const WITNESS: &str = "pool.id";
const UNFINISHED: &str = "pool.new";

/// ZFS and bcachefs, which like Btrfs need fresh room for each overwrite.
const COPY_ON_WRITE: [FsType; 3] = [BTRFS_SUPER_MAGIC, FsType(0x2fc1_2fc1), FsType(0xca45_1a4e)];

/// What a pool's file lies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
    /// Persistent memory, mapped with `MAP_SYNC`.
    Dax,
    /// tmpfs.
    Memory,
    /// Anything with a page cache.
    Disk { copies_on_write: bool },
}

impl Medium {
    pub fn of(file: &File) -> Self {
        match fstatfs(file).map(|found| found.filesystem_type()) {
            _ if Sharing::Synchronous.suits(file) => Self::Dax,
            Ok(TMPFS_MAGIC) => Self::Memory,
            kind => {
                Self::Disk { copies_on_write: kind.is_ok_and(|kind| COPY_ON_WRITE.contains(&kind)) }
            }
        }
    }

    /// What a pool in `folder` would lie on, if that can be found out, and that device's node.
    pub fn of_folder(folder: &Path) -> (Option<Self>, Option<usize>) {
        let folder = std::path::absolute(folder).unwrap_or(folder.into());
        let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(&folder);
        let nameless = || options(true).custom_flags(libc::O_TMPFILE).open(nearest);
        let file = File::open(folder.join(POOL)).or_else(|_| nameless());
        (
            file.ok().as_ref().map(Self::of),
            nearest.metadata().ok().and_then(|found| host::node_of_device(found.dev())),
        )
    }

    /// What an acknowledged write survives.
    pub fn guarantee(self) -> &'static str {
        match self {
            Self::Dax => "persistent memory: acknowledged writes survive a power loss",
            Self::Memory => "tmpfs: acknowledged writes survive the daemon, but not a reboot",
            Self::Disk { .. } => {
                "no DAX: acknowledged writes survive a power loss, and each batch waits for the disk"
            }
        }
    }
}

/// A folder whose files, as far as they exist, are open and locked.
pub(super) struct Folder {
    pub pool_path: PathBuf,
    pub witness_path: PathBuf,
    pub pool: Option<File>,
    pub witness: Option<File>,
}

fn options(writable: bool) -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(writable).mode(0o600);
    options
}

/// The first bytes of a file, or all if it is shorter.
pub(super) fn read_start(file: &File, path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let mut bytes = vec![0; HEADER.min(file.metadata()?.len() as usize)];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes)
    };
    read().map_err(|cause| Error::os(format!("read {path:?}"), cause))
}

impl Folder {
    /// Opens the files of the folder at `path`, which is absolute.
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let open = |path: &Path, create| match options(writable).create(create).open(path) {
            Ok(file) => lock(&file, path, writable).map(|()| Some(file)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::os(format!("open {path:?}"), cause)),
        };
        if writable {
            make_folder(path, 0o755)
                .map_err(|cause| Error::os(format!("make the folder {path:?}"), cause))?;
        }
        let (pool_path, witness_path) = (path.join(POOL), path.join(WITNESS));
        // An empty witness says nothing, but its lock keeps two daemons from both making a pool.
        let witness = open(&witness_path, writable)?;
        Ok(Self { pool: open(&pool_path, false)?, witness, pool_path, witness_path })
    }

    /// Makes an empty pool of `blocks` segments. It appears whole, or not at all.
    pub fn create(&mut self, identity: Identity, blocks: usize, run: u64) -> Result<()> {
        let mut header = identity.encode().to_vec();
        header.resize(HEADER, 0);
        for field in Field::ALL {
            let payload = match field {
                Field::Blocks | Field::Boundary => blocks as u64,
                Field::Members => identity.number as u64 + 1,
                Field::Run => run,
                Field::Phase | Field::Slid => 0,
            };
            let salt = format::salt(identity.set, (identity.number as u64) << 48 | field as u64);
            header[field as usize..][..8]
                .copy_from_slice(&format::seal(payload, salt).to_le_bytes());
        }
        let unfinished = self.pool_path.with_file_name(UNFINISHED);
        let failed = |cause| Error::os(format!("make {:?}", self.pool_path), cause);
        let file = options(true).create(true).truncate(true).open(&unfinished).map_err(failed)?;
        let made = lock(&file, &unfinished, true)
            .and_then(|()| reserve(&file, &self.pool_path, blocks * identity.geometry.segment))
            .and_then(|()| {
                file.write_all_at(&header, 0).and_then(|()| file.sync_all()).map_err(failed)
            })
            .and_then(|()| fs::rename(&unfinished, &self.pool_path).map_err(failed));
        made.inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        sync_folder_of(&self.pool_path).map_err(failed)?;
        self.pool = Some(file);
        Ok(())
    }

    /// Has the witness say `identity`.
    pub fn attest(&self, identity: Identity) -> Result<()> {
        let (path, bytes) = (&self.witness_path, identity.encode());
        let witness = self.witness.as_ref().expect("a writable folder has a witness");
        if read_start(witness, path)? != bytes {
            let written =
                witness.write_all_at(&bytes, 0).and_then(|()| witness.set_len(bytes.len() as u64));
            let synced =
                written.and_then(|()| witness.sync_all()).and_then(|()| sync_folder_of(path));
            synced.map_err(|cause| Error::os(format!("write {path:?}"), cause))?;
        }
        Ok(())
    }
}

/// Gives `file` `len` bytes, and has the file system set aside all of them. So no store to the
/// mapping can find it full, which would raise SIGBUS.
pub(super) fn reserve(file: &File, path: &Path, len: usize) -> Result<()> {
    let failed = |cause: io::Error| {
        let advice = "; free some space, or lower --pmem-size";
        let advice = if cause.kind() == io::ErrorKind::StorageFull { advice } else { "" };
        Error::new(
            ErrorKind::Os,
            format!("cannot set aside {} MiB for {path:?}: {cause}{advice}", len >> 20),
        )
    };
    let old = file.metadata().map_err(failed)?.len();
    if old > len as u64 {
        trim(file, len..old as usize).map_err(failed)?;
    }
    let reserved = std::iter::repeat_with(|| posix_fallocate(file, 0, len as i64))
        .find(|result| *result != Err(Errno::EINTR))
        .expect("the tries do not end");
    if let Err(cause) = reserved {
        let _ = file.set_len(old.min(file.metadata().map_err(failed)?.len()));
        return Err(failed(cause.into()));
    }
    if old == len as u64 { Ok(()) } else { file.sync_all().map_err(failed) }
}

/// Gives up the end of a file. A client that still maps it would get SIGBUS there, so then the room
/// is freed and the length stays, until a later start.
fn trim(file: &File, end: Range<usize>) -> io::Result<()> {
    if loan::find(file, 0..end.end)?.is_none() {
        return file.set_len(end.start as u64);
    }
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    match fallocate(file, punch, end.start as i64, end.len() as i64) {
        Err(Errno::EOPNOTSUPP) => Ok(()),
        other => Ok(other?),
    }
}
