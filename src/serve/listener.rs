//! The daemon's Unix socket: taking its path, and giving it up.

use nibble_layout::error::{Error, ErrorKind, Result};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use std::fs::{self, DirBuilder, File, Permissions};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A listening socket. Its file is removed when it is dropped.
pub(super) struct Listener {
    socket: UnixListener,
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

fn new_socket() -> nix::Result<OwnedFd> {
    socket::socket(
        AddressFamily::Unix,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
        None,
    )
}

/// Keeps two daemons that start together from both taking a stale socket. Anyone can lock a shared
/// folder for ever, so this gives up after a second.
fn lock_folder(folder: &Path) -> Option<Flock<File>> {
    let mut file = File::open(folder).ok()?;
    for _ in 0..200 {
        match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
            Err((unlocked, Errno::EWOULDBLOCK)) => file = unlocked,
            other => return other.ok(),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    None
}

impl Listener {
    pub fn bind(path: &Path, mode: u32) -> Result<Self> {
        let refuse = |why: &str| {
            Error::new(ErrorKind::InvalidInput, format!("cannot listen on {path:?}: {why}"))
        };
        let failed = |cause: std::io::Error| Error::os(format!("listen on {path:?}"), cause);
        let address = UnixAddr::new(path)
            .map_err(|_| refuse("the path of a socket can have 107 bytes at most"))?;
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o755).create(folder).map_err(failed)?;

        let _starting = lock_folder(folder);
        if let Ok(metadata) = fs::symlink_metadata(path) {
            if !metadata.file_type().is_socket() {
                return Err(refuse("something that is not a socket is in the way"));
            }
            match new_socket().and_then(|probe| socket::connect(probe.as_raw_fd(), &address)) {
                Ok(()) | Err(Errno::EAGAIN) => {
                    return Err(refuse(
                        "another daemon is already running there; stop it, or pass another --socket",
                    ));
                }
                Err(Errno::ECONNREFUSED) => fs::remove_file(path).map_err(failed)?,
                Err(Errno::ENOENT) => {}
                Err(cause) => return Err(failed(cause.into())),
            }
        }
        let socket = new_socket()
            .and_then(|socket| socket::bind(socket.as_raw_fd(), &address).map(|()| socket));
        let socket = socket.map_err(|cause| failed(cause.into()))?.into();
        let listener = Self { socket, path: path.into(), identity: identity(path) };
        // No one can connect before `listen`, so the mode holds from the first connection.
        fs::set_permissions(path, Permissions::from_mode(mode)).map_err(failed)?;
        socket::listen(&listener.socket, Backlog::MAXCONN).map_err(|cause| failed(cause.into()))?;
        Ok(listener)
    }

    /// The next client, if one is waiting.
    pub fn accept(&self) -> Option<UnixStream> {
        match self.socket.accept() {
            Ok((socket, _)) => return Some(socket),
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
            Err(error) => {
                tracing::warn!("cannot accept a client: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
        None
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if identity(&self.path) == self.identity {
            let _ = fs::remove_file(&self.path);
        }
    }
}
