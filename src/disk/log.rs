//! Logs of commits. Each commit starts a page, so that writing one cannot tear an earlier one.
//!
//! ```text
//! | heading | blocks and pieces | seal | zeroes to a page | heading | ...
//! ```

use super::Directory;
use super::entry::Entries;
use super::file::{File, Name, Pages, Place};
use super::folder::{Mode, PAGE};
use super::frame::{Kind, Reader, Writer, bytes_of};
use super::manifest::{Extent, Manifest};
use super::witness::Witness;
use nibble_layout::commit::Commit;
use nibble_layout::error::{ErrorKind, Result};
use std::ops::Range;
use std::sync::Arc;

/// Syncing is twice as fast where a file has had bytes before. So a short commit that someone waits
/// for writes this many zeroes ahead, for the next ones.
const ZEROES: usize = 1 << 20;
const SHORT: u64 = 64 << 10;

/// What a commit says of itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heading {
    pub commit: Commit,
    /// When it was cut, in milliseconds of the wall clock.
    pub time: u64,
    /// Whether all keys are removed before its entries apply.
    pub clears: bool,
}

/// Appends commits.
pub(crate) struct Log {
    directory: Arc<Directory>,
    /// The file that takes the next commit, unless a new one must.
    writer: Option<Writer>,
    /// Where the zeroes in it end.
    zeroed: u64,
    witness: Witness,
    is_witness_synced: bool,
}

impl Log {
    pub fn new(directory: Arc<Directory>) -> Result<Self> {
        let witness = Witness(directory.place.open(Name::Witness, Mode::Update)?);
        Ok(Self { directory, writer: None, zeroed: 0, witness, is_witness_synced: true })
    }

    /// Makes a commit durable, with the entries that `fill` adds. Returns the bytes that it takes.
    /// After a failure the file is never written or synced again: another try goes to a new one.
    pub fn append(
        &mut self,
        heading: Heading,
        is_awaited: bool,
        fill: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<u64> {
        let mut writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                self.zeroed = 0;
                Writer::new(self.directory.begin_log()?, self.directory.sizes.write_step)
            }
        };
        let (start, file) = (writer.position(), writer.file.clone());
        let write = || {
            writer.frame(
                Kind::Heading,
                &bytes_of(&[heading.commit.into(), heading.time, heading.clears.into()]),
            )?;
            fill(&mut writer)?;
            writer.frame(Kind::Seal, &[])?;
            let end = writer.finish()?;
            if is_awaited && start > 0 && end > self.zeroed && end - start < SHORT {
                self.zeroed = end + ZEROES as u64;
                file.write(&Pages::new(ZEROES), end)?;
            }
            file.sync().map(|()| end)
        };
        // What has failed must not take the room that the next try needs.
        let len = write().inspect_err(|_| _ = file.handle.truncate(start))?;
        let log = Extent { number: file.name.number().expect("a log has one"), len };
        self.directory.extend_log(log, heading.commit);
        // An older witness is still true.
        let _ = self.witness.write(log, heading.commit);
        (self.writer, self.is_witness_synced) = (Some(writer), false);
        Ok(len - start)
    }

    /// Has later commits go to a new log. Returns a number above those of all logs so far.
    pub fn close(&mut self) -> u64 {
        if let Some(writer) = self.writer.take().filter(|writer| self.zeroed > writer.position()) {
            let _ = writer.file.handle.truncate(writer.position());
        }
        self.directory.next_file()
    }

    pub fn sync_witness(&mut self) {
        if !std::mem::replace(&mut self.is_witness_synced, true) {
            // It helps to notice damage. No promised data depends on it.
            let _ = self.witness.0.sync();
        }
    }
}

/// A cursor over the commits in a part of a log.
pub(crate) struct Commits {
    pub entries: Entries,
}

impl Commits {
    pub(super) fn new(file: Arc<File>, range: Range<u64>, step: usize) -> Self {
        Self { entries: Entries::new(Reader::new(file, range, step), true) }
    }

    pub(super) fn of(place: &Place, log: Extent, step: usize) -> Result<Self> {
        Ok(Self::new(place.open(Name::Log(log.number), Mode::Read)?, 0..log.len, step))
    }

    /// How far it has got. At the end of a commit, that is where the next one starts.
    pub fn position(&self) -> u64 {
        self.entries.frames.at.next_multiple_of(PAGE as u64)
    }

    /// Begins the next commit. The entries of the last one must all have been passed.
    pub fn advance(&mut self) -> Result<Option<Heading>> {
        self.entries.frames.at = self.position();
        if self.entries.frames.is_done() {
            return Ok(None);
        }
        let [commit, time, clears] = self.entries.frames.fields(Kind::Heading)?;
        Ok(Some(Heading { commit: commit.into(), time, clears: clears != 0 }))
    }

    /// Verifies the next commit.
    pub(super) fn verify_next(&mut self) -> Result<Option<Heading>> {
        self.advance()?.map(|heading| self.entries.verify().map(|()| heading)).transpose()
    }
}

impl Manifest {
    /// Takes in what the witness knows.
    pub(super) fn hear_witness(&mut self, place: &Place) -> Result<()> {
        let (seen, last) = Witness::read(place)?;
        if seen.number >= self.next_file {
            return Err(place.damaged(Name::Manifest, "is older than the files beside it"));
        }
        if let Some(log) = self
            .logs
            .last_mut()
            .filter(|log| self.is_open && log.number == seen.number && log.len < seen.len)
        {
            (*log, self.last) = (seen, last);
        }
        Ok(())
    }

    /// Takes in the whole commits that follow those known to be durable. With [`Mode::Update`] they
    /// are written again and synced, since a sync that failed may have left them in memory alone.
    pub(super) fn find_end(&mut self, place: &Place, mode: Mode) -> Result<()> {
        let Some(log) = self.logs.last_mut().filter(|_| self.is_open) else { return Ok(()) };
        let (file, known) = (place.open(Name::Log(log.number), mode)?, log.len);
        let mut commits =
            Commits::new(file.clone(), known..file.size()? / PAGE as u64 * PAGE as u64, 256 << 10);
        loop {
            match commits.verify_next() {
                Ok(Some(heading)) => (log.len, self.last) = (commits.position(), heading.commit),
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ => break,
            }
        }
        if mode == Mode::Update && log.len > known {
            file.copy_to(&file, known..log.len)?;
            file.sync()?;
        }
        // What follows are zeroes, or a commit that is torn.
        if mode == Mode::Update && file.size()? > log.len {
            let _ = file.handle.truncate(log.len);
        }
        Ok(())
    }
}
