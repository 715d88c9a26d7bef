//! Appends commits to the current log and makes them durable. [`super::log`] has the format.

use super::directory::{Directory, FeedSlot};
use super::durable_mark::DurableMark;
use super::file::{AlignedBuffer, File, Name};
use super::folder::Mode;
use super::frame::{FrameKind, FrameWriter};
use super::log::CommitHeader;
use super::manifest::LogInfo;
use nibble_layout::error::Result;
use std::sync::Arc;

/// A sync is twice as fast over a part of a file that has been written before. So a short commit
/// that a client waits for also writes this many zeroes, for later commits to overwrite.
const ZERO_AHEAD: usize = 1 << 20;
/// A commit of fewer bytes than this counts as short.
const SHORT_COMMIT: u64 = 64 << 10;

/// Appends commits.
pub(crate) struct LogWriter {
    directory: Arc<Directory>,
    /// The log for the next commit, or `None` if that commit must start a new log.
    writer: Option<FrameWriter>,
    /// Where the zeroes that were written ahead in the current log end.
    zeroed: u64,
    durable_mark: DurableMark,
    is_mark_synced: bool,
    /// The file `position`, once a commit has needed it.
    feed_file: Option<Arc<File>>,
}

impl LogWriter {
    pub fn new(directory: Arc<Directory>) -> Result<Self> {
        let durable_mark = DurableMark(directory.place.open(Name::DurableMark, Mode::Update)?);
        Ok(Self {
            directory,
            writer: None,
            zeroed: 0,
            durable_mark,
            is_mark_synced: true,
            feed_file: None,
        })
    }

    /// Stores the feed state of the commit that will be appended next.
    pub fn write_feed_state(&mut self, slot: FeedSlot, state: &[u8]) -> Result<()> {
        let file = match &mut self.feed_file {
            Some(file) => file,
            unopened => unopened.insert(self.directory.open_feed_file()?),
        };
        self.directory.write_feed_state(file, slot, state)
    }

    /// Writes commits with one sync, and returns their size in bytes. `fill` adds the entries of the commit
    /// with the given index. After a failure the log is never written or synced again, and a retry goes to
    /// a new log.
    pub fn append(
        &mut self,
        headers: &[CommitHeader],
        is_awaited: bool,
        mut fill: impl FnMut(usize, &mut FrameWriter) -> Result<()>,
    ) -> Result<u64> {
        let last = *headers.last().expect("there is a commit");
        let mut writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                self.zeroed = 0;
                FrameWriter::new(self.directory.begin_log()?, self.directory.sizes.write_step)
            }
        };
        let (start, file) = (writer.position(), writer.file.clone());
        let mut write = || {
            let mut end = start;
            for (nth, header) in headers.iter().enumerate() {
                writer.frame(FrameKind::CommitHeader, &header.encode())?;
                fill(nth, &mut writer)?;
                writer.frame(FrameKind::CommitMarker, &[])?;
                end = writer.finish()?;
            }
            if is_awaited && start > 0 && end > self.zeroed && end - start < SHORT_COMMIT {
                self.zeroed = end + ZERO_AHEAD as u64;
                file.write(&AlignedBuffer::new(ZERO_AHEAD), end)?;
            }
            file.sync()?;
            self.directory.place.verify().map(|()| end)
        };

        let len = match write() {
            Ok(len) => len,
            Err(error) => {
                // Free the space of the failed commit, since the next attempt needs it.
                let _ = file.handle.truncate(start);
                return Err(error);
            }
        };
        let log = LogInfo { number: file.name.number().expect("a log has a number"), len };
        self.directory.extend_log(log, last);
        // A failure is harmless, because the previous mark is still true.
        let _ = self.durable_mark.write(log, last.commit);
        self.writer = Some(writer);
        self.is_mark_synced = false;
        Ok(len - start)
    }

    /// Closes the current log, so that later commits go to a new log. Returns a file number above
    /// those of all logs so far.
    pub fn close(&mut self) -> u64 {
        if let Some(writer) = self.writer.take().filter(|writer| self.zeroed > writer.position()) {
            let _ = writer.file.handle.truncate(writer.position());
        }
        self.directory.next_file()
    }

    /// Syncs the durable mark if it has changed since its last sync.
    pub fn sync_durable_mark(&mut self) {
        if !self.is_mark_synced {
            self.is_mark_synced = true;
            // The mark only helps to detect damage. No promised data depends on it.
            let _ = self.durable_mark.0.sync();
        }
    }
}
