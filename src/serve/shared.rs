//! The memory that the daemon shares beside the store: its status page, and a channel for each client.

use crate::store::spawn;
use nibble_layout::channel::{Channel, RingSizes};
use nibble_layout::error::{Error, Result};
use nibble_layout::status::Status;
use nibble_numa::Region;
use std::ops::Deref;
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

/// The status page of this run.
pub(super) struct StatusPage(Region);

impl StatusPage {
    pub fn new() -> Result<Self> {
        Region::new("nibble-status", size_of::<Status>())
            .map(Self)
            .map_err(|cause| Error::os("map the status page", cause))
    }

    pub fn region(&self) -> &Region {
        &self.0
    }
}

impl Deref for StatusPage {
    type Target = Status;

    #[inline(always)]
    fn deref(&self) -> &Status {
        // SAFETY: the region is large enough and lives as long as `self`, and any bits are valid.
        unsafe { self.0.memory().cast().as_ref() }
    }
}

/// One connection's channel.
pub(super) struct ChannelMemory {
    channel: Channel,
    region: Region,
}

impl ChannelMemory {
    pub fn new(sizes: RingSizes) -> Result<Self> {
        let region = Region::new("nibble-rings", sizes.total())
            .map_err(|cause| Error::os("map a client's rings", cause))?;
        // SAFETY: the region lives as long as the channel, and is sealed against shrinking.
        Ok(Self { channel: unsafe { Channel::new(region.memory(), sizes) }, region })
    }

    pub fn region(&self) -> &Region {
        &self.region
    }
}

impl Deref for ChannelMemory {
    type Target = Channel;

    #[inline(always)]
    fn deref(&self) -> &Channel {
        &self.channel
    }
}

/// While this exists, and the process with it, the status page says that the daemon lives.
///
/// A thread owns the word as a robust futex and does nothing else. When it ends, for whatever
/// reason, the kernel marks the word, and does so before the process lets go of its socket.
pub(super) struct Life {
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Life {
    pub fn begin(status: Arc<StatusPage>) -> Result<Self> {
        let ((stop, stopped), (report, reported)) = (mpsc::channel(), mpsc::channel());
        let thread = spawn("life".into(), move || {
            let _ = report.send(own_robustly(&status));
            let _ = stopped.recv();
            status.life.store(0, Release);
        })?;
        let life = Self { stop: Some(stop), thread: Some(thread) };
        reported
            .recv()
            .expect("the thread reports")
            .map_err(|cause| Error::os("register a robust futex", cause))?;
        Ok(life)
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        self.stop = None;
        self.thread.take().map(JoinHandle::join);
    }
}

fn own_robustly(status: &Status) -> nix::Result<()> {
    // The kernel's `robust_list_head` (first entry, offset from an entry to its futex, pending
    // entry), and then one entry. The kernel reads them when the thread ends, so they are leaked.
    let list = Box::leak(Box::new([0usize; 4]));
    let (head, entry) =
        (list.as_ptr().expose_provenance(), (&raw const list[3]).expose_provenance());
    *list = [entry, status.life.as_ptr().addr().wrapping_sub(entry), 0, head];
    // SAFETY: the list is well formed and never freed. It replaces the C library's, which this
    // thread does not need, as it takes no robust mutex.
    nix::Error::result(unsafe {
        libc::syscall(libc::SYS_set_robust_list, list.as_ptr(), 3 * size_of::<usize>())
    })?;
    status.life.store(nix::unistd::gettid().as_raw() as u32, Release);
    Ok(())
}
