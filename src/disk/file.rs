//! The files of a data directory: their names, and errors that say which one is at fault.

use super::folder::{Folder, Handle, Mode, PAGE};
use nibble_layout::error::{Error, ErrorKind, Result};
use std::fmt::{self, Display};
use std::io;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A file that is ours. Others in the folder are left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Manifest,
    NextManifest,
    Witness,
    Log(u64),
    Slice(u64),
}

impl Name {
    fn parse(text: &str) -> Option<Self> {
        let number = text.split('.').next()?.parse().unwrap_or(0);
        let all = [
            Self::Manifest,
            Self::NextManifest,
            Self::Witness,
            Self::Log(number),
            Self::Slice(number),
        ];
        all.into_iter().find(|name| name.to_string() == text)
    }

    /// Logs and slices share one series of numbers, from 1.
    pub fn number(self) -> Option<u64> {
        if let Self::Log(number) | Self::Slice(number) = self { Some(number) } else { None }
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => f.write_str("manifest"),
            Self::NextManifest => f.write_str("manifest.new"),
            Self::Witness => f.write_str("witness"),
            Self::Log(number) => write!(f, "{number:012}.log"),
            Self::Slice(number) => write!(f, "{number:012}.run"),
        }
    }
}

/// Whether the folder holds any file of a data directory.
pub(crate) fn is_data_directory(folder: &Path) -> bool {
    let mut files = folder.read_dir().into_iter().flatten().flatten();
    files.any(|file| file.file_name().to_str().and_then(Name::parse).is_some())
}

/// Memory that starts at a multiple of a page, as direct I/O needs it.
#[derive(Default)]
pub(super) struct Pages {
    bytes: Vec<u8>,
    start: usize,
}

impl Pages {
    /// `len` zeroes, and more up to a whole page.
    pub fn new(len: usize) -> Self {
        let mut bytes = vec![0; len.next_multiple_of(PAGE) + PAGE];
        let start = bytes.as_ptr().addr().wrapping_neg() % PAGE;
        bytes.truncate(start + len.next_multiple_of(PAGE));
        Self { bytes, start }
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Pages {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

fn failure(action: &str, path: &Path, cause: io::Error) -> Error {
    let kind = match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::Full,
        _ => ErrorKind::Os,
    };
    Error::new(kind, format!("cannot {action} {path:?}: {cause}"))
}

/// A folder, with the number that goes into each check of its files.
#[derive(Clone)]
pub(crate) struct Place {
    pub(super) folder: Arc<dyn Folder>,
    pub(super) salt: u64,
    written: Arc<AtomicU64>,
}

impl Place {
    pub fn new(folder: Arc<dyn Folder>) -> Self {
        Self { folder, salt: 0, written: Arc::default() }
    }

    /// The bytes that were written to all its files.
    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    fn path_of(&self, name: Name) -> PathBuf {
        self.path().join(name.to_string())
    }

    pub(super) fn damaged(&self, name: Name, why: impl Display) -> Error {
        damage(&self.path_of(name), why)
    }

    pub(super) fn list(&self) -> Result<Vec<Name>> {
        let names = self.folder.list().map_err(|cause| failure("list", self.path(), cause))?;
        Ok(names.iter().filter_map(|name| Name::parse(name)).collect())
    }

    pub(super) fn open(&self, name: Name, mode: Mode) -> Result<Arc<File>> {
        match self.folder.open(&name.to_string(), mode, name.number().is_none()) {
            Ok(handle) => Ok(self.adopt(name, handle)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && mode != Mode::Create => {
                Err(self.damaged(name, "is missing"))
            }
            Err(cause) => Err(failure("open", &self.path_of(name), cause)),
        }
    }

    pub(super) fn adopt(&self, name: Name, handle: Box<dyn Handle>) -> Arc<File> {
        let salt = self.salt.wrapping_add(name.number().unwrap_or(0).wrapping_mul(0x9e37_79b1));
        Arc::new(File {
            name,
            salt,
            handle,
            path: self.path_of(name),
            written: self.written.clone(),
        })
    }

    pub(super) fn rename(&self, from: Name, to: Name) -> Result<()> {
        let renamed = self.folder.rename(&from.to_string(), &to.to_string());
        renamed.map_err(|cause| failure("replace", &self.path_of(to), cause))
    }

    /// A file that stays is found again at the next start.
    pub(super) fn remove(&self, name: Name) {
        let _ = self.folder.remove(&name.to_string());
    }

    #[track_caller]
    pub(super) fn sync(&self) -> Result<()> {
        self.folder.sync().map_err(|cause| failure("sync", self.path(), cause))
    }
}

fn damage(path: &Path, why: impl Display) -> Error {
    Error::new(ErrorKind::Damaged, format!("{path:?} {why}"))
}

/// An open file.
pub(crate) struct File {
    pub(super) name: Name,
    salt: u64,
    pub(super) handle: Box<dyn Handle>,
    path: PathBuf,
    written: Arc<AtomicU64>,
}

impl File {
    /// The check of `bytes` that belong at `at`. They fail it anywhere else.
    #[inline]
    pub(super) fn check(&self, at: u64, bytes: &[u8]) -> u32 {
        let mut crc = crc32fast::Hasher::new_with_initial(self.salt.wrapping_add(at) as u32);
        crc.update(bytes);
        crc.finalize()
    }

    #[cold]
    pub(super) fn damaged(&self, why: impl Display) -> Error {
        damage(&self.path, why)
    }

    pub(super) fn size(&self) -> Result<u64> {
        self.handle.size().map_err(|cause| failure("measure", &self.path, cause))
    }

    pub(super) fn read(&self, bytes: &mut [u8], at: u64) -> Result<usize> {
        self.handle.read_at(bytes, at).map_err(|cause| failure("read", &self.path, cause))
    }

    pub(super) fn write(&self, bytes: &[u8], at: u64) -> Result<()> {
        self.written.fetch_add(bytes.len() as u64, Relaxed);
        self.handle.write_at(bytes, at).map_err(|cause| failure("write", &self.path, cause))
    }

    /// Writes `range` of this file to the same place in `target`.
    pub(super) fn copy_to(&self, target: &Self, range: std::ops::Range<u64>) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let mut pages = Pages::new(STEP.min(range.end - range.start) as usize);
        for at in range.clone().step_by(STEP as usize) {
            let bytes = &mut pages[..STEP.min(range.end - at) as usize];
            if self.read(bytes, at)? < bytes.len() {
                return Err(self.damaged("is cut short"));
            }
            target.write(bytes, at)?;
        }
        Ok(())
    }

    #[track_caller]
    pub(super) fn sync(&self) -> Result<()> {
        self.handle.sync().map_err(|cause| failure("sync", &self.path, cause))
    }
}

/// A new file that no manifest names yet. It is removed when this is dropped.
pub(super) struct Fresh(Option<(Place, Name)>);

impl Fresh {
    pub fn create(place: &Place, name: Name) -> Result<(Self, Arc<File>)> {
        Ok((Self(Some((place.clone(), name))), place.open(name, Mode::Create)?))
    }

    /// Lets the file stay.
    pub fn keep(mut self) -> Name {
        self.0.take().expect("it is kept once").1
    }
}

impl Drop for Fresh {
    fn drop(&mut self) {
        self.0.take().inspect(|(place, name)| place.remove(*name));
    }
}
