//! Reads logs of commits, and finds the end of the last log after a crash. Each commit starts a new
//! page, so that writing it cannot tear an earlier commit.
//!
//! ```text
//! | commit header | blocks and overflow frames | commit marker | zeroes to a page | ...
//! ```

use super::durable_mark::DurableMark;
use super::entry::Entries;
use super::file::{DataFolder, File, Name};
use super::folder::{Mode, PAGE};
use super::frame::{FrameKind, FrameReader, bytes_of, words_of};
use super::manifest::{LogInfo, Manifest};
use nibble_layout::commit::Commit;
use nibble_layout::error::{ErrorKind, Result};
use nibble_layout::shard_label::ShardLabel;
use std::ops::Range;
use std::sync::Arc;

/// The contents of a commit's first frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CommitHeader {
    pub commit: Commit,
    /// When the commit was sealed, in milliseconds since 1970.
    pub time: u64,
    /// Whether all keys are removed before the commit's entries are applied.
    pub clears: bool,
    /// Present in a node of a cluster.
    pub shard: Option<ShardLabel>,
}

impl CommitHeader {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut words = vec![self.commit.into(), self.time, self.clears.into()];
        words.extend(self.shard.iter().flat_map(ShardLabel::encode));
        bytes_of(&words)
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let mut words = words_of(body);
        let (commit, time, clears) = (words.next()?.into(), words.next()?, words.next()? != 0);
        let shard = match body.len() - 3 * 8 {
            0 => None,
            len if len == 8 * ShardLabel::WORDS => Some(ShardLabel::decode(words)?),
            _ => return None,
        };
        Some(Self { commit, time, clears, shard })
    }
}

/// A cursor over the commits in a part of a log.
pub(crate) struct LogReader {
    pub entries: Entries,
}

impl LogReader {
    pub(super) fn new(file: Arc<File>, range: Range<u64>, step: usize) -> Self {
        Self { entries: Entries::new(FrameReader::new(file, range, step), true) }
    }

    pub(super) fn of(place: &DataFolder, log: LogInfo, step: usize) -> Result<Self> {
        Ok(Self::new(place.open(Name::Log(log.number), Mode::Read)?, 0..log.len, step))
    }

    /// The read position, rounded up to a page. After a commit, this is where the next commit
    /// starts.
    pub fn position(&self) -> u64 {
        self.entries.frames.at.next_multiple_of(PAGE as u64)
    }

    /// Moves to the next commit. The caller must have advanced past all entries of the current
    /// commit.
    pub fn advance(&mut self) -> Result<Option<CommitHeader>> {
        self.entries.frames.at = self.position();
        if self.entries.frames.is_done() {
            return Ok(None);
        }
        let frames = &mut self.entries.frames;
        let (kind, body) = frames.frame()?;
        let header =
            CommitHeader::decode(frames.bytes(body)).filter(|_| kind == FrameKind::CommitHeader);
        header.map(Some).ok_or_else(|| frames.damaged("a frame is out of place"))
    }

    /// Verifies the next commit.
    pub(super) fn verify_next(&mut self) -> Result<Option<CommitHeader>> {
        let Some(header) = self.advance()? else { return Ok(None) };
        self.entries.verify()?;
        Ok(Some(header))
    }
}

impl Manifest {
    /// Extends the last log to the length that the durable mark records. Fails if the mark names a
    /// log that is newer than this manifest.
    pub(super) fn apply_durable_mark(&mut self, place: &DataFolder) -> Result<()> {
        let (seen, last) = DurableMark::read(place)?;
        if seen.number >= self.next_file {
            return Err(place.damaged(Name::Manifest, "is older than the files beside it"));
        }
        if let Some(log) = self
            .logs
            .last_mut()
            .filter(|log| self.is_open && log.number == seen.number && log.len < seen.len)
        {
            *log = seen;
            self.last = last;
        }
        Ok(())
    }

    /// Reads the label of the last commit, which is in the last log. A commit starts a page, and no value
    /// can pass for a frame, so the search goes back from the end.
    pub(super) fn find_last_label(&mut self, place: &DataFolder) -> Result<()> {
        let log = self.logs.last().copied().unwrap_or_default();
        let file = place.open(Name::Log(log.number), Mode::Read)?;
        for at in (0..log.len / PAGE as u64).rev().map(|page| page * PAGE as u64) {
            match LogReader::new(file.clone(), at..at + PAGE as u64, PAGE).advance() {
                Ok(Some(CommitHeader { commit, shard: Some(label), .. }))
                    if commit == self.last =>
                {
                    self.shard = Some(label);
                    return Ok(());
                }
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ => {}
            }
        }
        Err(place.damaged(Name::Log(log.number), "is damaged: its last commit has no header"))
    }

    /// Extends the last log over the whole commits that follow its known durable length. With
    /// [`Mode::Update`], those commits are written again and synced, since a failed sync may have
    /// left them only in the page cache.
    pub(super) fn find_end(&mut self, place: &DataFolder, mode: Mode) -> Result<()> {
        let Some(log) = self.logs.last_mut().filter(|_| self.is_open) else { return Ok(()) };
        let (file, known) = (place.open(Name::Log(log.number), mode)?, log.len);
        let mut commits = LogReader::new(
            file.clone(),
            known..file.size()? / PAGE as u64 * PAGE as u64,
            256 << 10,
        );
        loop {
            match commits.verify_next() {
                Ok(Some(header)) => {
                    log.len = commits.position();
                    self.last = header.commit;
                }
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ => break,
            }
        }
        if mode == Mode::Update && log.len > known {
            file.copy_to(&file, known..log.len)?;
            file.sync()?;
        }
        // The rest of the file is zeroes or a torn commit.
        if mode == Mode::Update && file.size()? > log.len {
            let _ = file.handle.truncate(log.len);
        }
        Ok(())
    }
}
