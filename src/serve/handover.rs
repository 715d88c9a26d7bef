//! Carries a store in memory over a restart, in systemd's descriptor store.
//!
//! systemd keeps what it has passed back, so a crash would offer the same memory again. One small
//! memfd, the will, therefore stays there throughout. It says `RUNNING` from before the first write
//! until all threads have ended and systemd has the memory.
//!
//! ```text
//! | "NIBBLEWL" | mark | version | layout | inode of the index | of the log | digest | books ...
//! ```

use super::systemd::{self, Passed};
use crate::disk::bytes_of;
use crate::store::{Bequest, Books, Engine, Options, Store};
use nibble_layout::error::{Error, Result};
use nibble_layout::shape::LAYOUT_VERSION;
use nibble_numa::{Region, Topology, loan};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};

const WILL: &str = "nibble-will";
const MEMORY: [&str; 2] = ["nibble-index", "nibble-log"];
const MAGIC: u64 = u64::from_le_bytes(*b"NIBBLEWL");
/// The version of all but the first three words.
const VERSION: u64 = 1;

/// The second word of the will.
const RUNNING: u64 = 0;
const STOPPED: u64 = 1;
/// The last run kept its data elsewhere.
const NOTHING: u64 = 2;

pub(super) struct Handover {
    will: Option<File>,
    memory: [Option<File>; 2],
    layout: u64,
}

fn inode(file: &File) -> u64 {
    file.metadata().map_or(0, |found| found.ino())
}

/// Gives back all of a memfd but its views. An idle client's mapping would keep it otherwise.
fn discard(file: &File) {
    let len = file.metadata().map_or(0, |found| found.len() as usize);
    let Ok(views) = loan::all(file, 0..len) else { return };
    let starts = [0].into_iter().chain(views.iter().map(|view| view.end));
    for (start, end) in starts
        .zip(views.iter().map(|view| view.start).chain([len]))
        .filter(|(start, end)| start < end)
    {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = fallocate(file, punch, start as i64, (end - start) as i64);
    }
}

impl Handover {
    pub fn receive(passed: &mut Passed, options: &Options) -> Self {
        let mut take = |name| passed.take(name).map(File::from);
        Self {
            will: take(WILL),
            memory: MEMORY.map(take),
            layout: options.tuning.layout.unwrap_or(LAYOUT_VERSION).into(),
        }
    }

    fn mark(&self, mark: u64) -> Result<()> {
        let Some(will) = &self.will else { return Ok(()) };
        will.write_all_at(&bytes_of(&[MAGIC, mark]), 0)
            .map_err(|cause| Error::os("mark the memory that systemd keeps", cause))
    }

    /// The books of the last run, or why its memory is of no use.
    fn read(&self, will: &File) -> Result<Option<Books>, &'static str> {
        let mut bytes = vec![0; will.metadata().map_or(0, |found| found.len() as usize)];
        let unreadable = "what the last run left is unreadable";
        will.read_exact_at(&mut bytes, 0).map_err(|_| unreadable)?;
        let words: Vec<_> =
            bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect();
        match words[..] {
            [MAGIC, NOTHING, ..] => Ok(None),
            [MAGIC, RUNNING, ..] => Err("the last run did not stop cleanly"),
            [MAGIC, STOPPED, VERSION, layout, index, log, digest, ref books @ ..]
                if layout == self.layout =>
            {
                if self.memory.each_ref().map(|file| file.as_ref().map(inode))
                    != [Some(index), Some(log)]
                {
                    return Err(
                        "systemd did not keep the last run's memory (FileDescriptorStoreMax must be 3 or more)",
                    );
                }
                let is_sound = digest == rapidhash::v3::rapidhash_v3(&bytes_of(books));
                Books::decode(books).filter(|_| is_sound).map(Some).ok_or(unreadable)
            }
            [MAGIC, STOPPED, ..] => Err("the last run's memory has another layout"),
            _ => Err(unreadable),
        }
    }

    /// Opens the store, with the last run's keys if they are there. If it fails before it has
    /// changed them, they stay with systemd for the next try.
    pub fn open(&mut self, options: &Options, topology: Topology) -> Result<Store> {
        let books = match self.will.as_ref().map_or(Ok(None), |will| self.read(will)) {
            Ok(Some(_)) if options.is_stored() => Err(
                "the last run's keys were in memory, and are not moved to a pool or a data directory",
            ),
            read => read,
        };
        let books = books.inspect_err(|why| {
            tracing::warn!("{why}{}", if options.is_stored() { "" } else { "; starting empty" });
        });
        let map = |file: Option<File>| {
            Region::adopt(file.expect("the will names it"))
                .map_err(|cause| Error::os("map the last run's memory", cause))
        };
        let mut memory = std::mem::take(&mut self.memory);
        let claim = || self.mark(RUNNING);
        let bequest = match books {
            Ok(Some(books)) => Some(Bequest {
                index: map(memory[0].take())?,
                log: map(memory[1].take())?,
                books,
                claim: &claim,
            }),
            _ => None,
        };
        let is_inherited = bequest.is_some();
        let store = Store::open_on(options, topology, bequest)?;
        if is_inherited {
            tracing::info!(
                "took over {} keys from the last run",
                store.stats()?.get("keys").unwrap_or(0)
            );
        }
        if systemd::is_listening() {
            // Otherwise a crash would leave all the memory allocated until the next start.
            MEMORY.into_iter().for_each(systemd::withdraw);
            self.begin(if options.is_stored() { NOTHING } else { RUNNING })
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        memory.iter().flatten().for_each(discard);
        Ok(store)
    }

    fn begin(&mut self, mark: u64) -> Result<()> {
        let is_new = self.will.is_none();
        if is_new {
            self.will = Some(
                memfd_create(WILL, MFdFlags::MFD_CLOEXEC)
                    .map_err(|cause| Error::os("make a memfd", cause))?
                    .into(),
            );
        }
        self.mark(mark)?;
        let will = self.will.as_ref().expect("it was just made");
        let _ = will.set_len(16);
        if is_new { systemd::deposit(WILL, will.as_fd()) } else { Ok(()) }
    }

    /// Leaves the memory of a store whose threads have ended to systemd, or else gives it back.
    pub fn leave(self, engine: &Engine) {
        let memory = &engine.logs.memory;
        let Some((will, log)) = self
            .will
            .as_ref()
            .zip(memory.log())
            .filter(|_| systemd::is_listening() && engine.logs.durable.is_none())
        else {
            return engine.abandon();
        };
        let (books, regions) = (engine.bequeath().encode(), [memory.index(), log]);
        let [index, log] = regions.map(|region| inode(region.file()));
        let terms =
            [VERSION, self.layout, index, log, rapidhash::v3::rapidhash_v3(&bytes_of(&books))];
        let left = will
            .write_all_at(&bytes_of(&[&terms[..], &books].concat()), 16)
            .map_err(|cause| Error::os("describe the memory for the next run", cause))
            .and_then(|()| {
                MEMORY
                    .iter()
                    .zip(regions)
                    .try_for_each(|(name, region)| systemd::deposit(name, region.descriptor()))
            })
            .and_then(|()| self.mark(STOPPED));
        match left {
            Ok(()) => {
                tracing::info!("left the memory with systemd, which keeps it if this is a restart")
            }
            Err(error) => tracing::warn!("{error}; the next run starts empty"),
        }
        systemd::await_receipt();
    }
}
