//! What the daemon tells systemd, and the descriptors that it gets from it. Without systemd, all of
//! this does nothing.

use crate::store::spawn;
use nibble_layout::error::{Error, Result};
use sd_notify::NotifyState;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

pub(super) fn is_listening() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub(super) fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Has systemd keep `file` for the next run.
pub(super) fn deposit(name: &str, file: BorrowedFd<'_>) -> Result<()> {
    sd_notify::notify_with_fds(&[NotifyState::FdStore, NotifyState::FdName(name)], &[file])
        .map_err(|cause| Error::os("hand memory to systemd", cause))
}

/// Has systemd close what it keeps under `name`.
pub(super) fn withdraw(name: &str) {
    notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(name)]);
}

/// Waits, for a few seconds at most, until systemd has read all earlier messages. It cannot tell
/// whose they are once the process has ended.
pub(super) fn await_receipt() {
    let Ok((ended, end)) = nix::unistd::pipe() else { return };
    if sd_notify::notify_with_fds(&[NotifyState::Custom("BARRIER=1")], &[end.as_fd()]).is_ok() {
        drop(end);
        let _ = nix::poll::poll(
            &mut [nix::poll::PollFd::new(ended.as_fd(), nix::poll::PollFlags::POLLIN)],
            5000u16,
        );
    }
}

/// The descriptors that the process was started with: sockets, and what an earlier run deposited.
pub(super) struct Passed(Vec<(String, OwnedFd)>);

impl Passed {
    /// # Safety
    /// It may be called only once.
    pub unsafe fn receive() -> Result<Self> {
        let passed = sd_notify::listen_fds_with_names()
            .map_err(|cause| Error::os("take descriptors from systemd", cause))?;
        // SAFETY: they were opened for this process, and nothing else in it knows them.
        Ok(Self(passed.map(|(file, name)| (name, unsafe { OwnedFd::from_raw_fd(file) })).collect()))
    }

    pub fn take(&mut self, name: &str) -> Option<OwnedFd> {
        self.take_all(name).pop()
    }

    pub fn take_all(&mut self, name: &str) -> Vec<OwnedFd> {
        self.0.extract_if(.., |(known, _)| known == name).map(|(_, file)| file).collect()
    }

    /// Those that no one has asked for by name.
    pub fn rest(self) -> impl Iterator<Item = OwnedFd> {
        self.0.into_iter().map(|(_, file)| file)
    }
}

/// A thread that does a chore now and then, until this is dropped.
pub(super) struct Ticker {
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Ticker {
    pub fn start(
        name: &str,
        period: Duration,
        mut chore: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = spawn(name.into(), move || {
            chore();
            while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                chore();
            }
        })?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }

    /// Keeps systemd from timing out a start or a stop, however much data there is.
    pub fn extending_timeout() -> Result<Option<Self>> {
        let extend = || notify(&[NotifyState::ExtendTimeoutUsec(30_000_000)]);
        is_listening().then(|| Self::start("patience", Duration::from_secs(1), extend)).transpose()
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.stop = None;
        self.thread.take().map(JoinHandle::join);
    }
}
