//! Logs and slices are series of frames: `| check u32 | kind << 28 | length u32 | body |`.

use super::file::{File, Pages};
use super::folder::PAGE;
use nibble_layout::error::{Error, Result};
use std::ops::Range;
use std::sync::Arc;

const HEADER: usize = 8;
/// The longest body.
const MAX_BODY: usize = 128 << 10;
/// The length of each piece of something long, but for the last.
const PIECE: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Entries.
    Block = 1,
    /// A part of a large value, or of an index.
    Piece = 2,
    /// The first and the last frame of a commit.
    Heading = 3,
    Seal = 4,
    /// What follows the entries of a slice.
    Summary = 5,
}

/// What `len` bytes take as pieces.
pub(super) fn in_pieces(len: usize) -> u64 {
    (len + len.div_ceil(PIECE) * HEADER) as u64
}

pub(crate) fn bytes_of(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub(super) fn words_of(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word))
}

/// Appends frames to a new file.
pub(crate) struct Writer {
    pub(super) file: Arc<File>,
    pages: Pages,
    /// Where the pages belong, and how much of them is filled.
    start: u64,
    len: usize,
    /// Where the open frame starts in them.
    frame: Option<usize>,
}

impl Writer {
    /// It writes about `step` bytes at a time.
    pub(super) fn new(file: Arc<File>, step: usize) -> Self {
        Self {
            file,
            pages: Pages::new(step + PAGE + HEADER + MAX_BODY),
            start: 0,
            len: 0,
            frame: None,
        }
    }

    #[inline(always)]
    pub(super) fn position(&self) -> u64 {
        self.start + self.len as u64
    }

    /// The length of the open frame.
    #[inline(always)]
    pub(super) fn open_len(&self) -> usize {
        self.frame.map_or(0, |frame| self.len - frame)
    }

    /// Adds to the open frame, or to a new one.
    #[inline(always)]
    pub(super) fn add(&mut self, bytes: &[u8]) {
        if self.frame.is_none() {
            (self.frame, self.len) = (Some(self.len), self.len + HEADER);
        }
        self.pages[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// Closes the open frame, if there is one.
    pub(super) fn end(&mut self, kind: Kind) -> Result<()> {
        let Some(at) = self.frame.take() else { return Ok(()) };
        let (frame, len) = (&mut self.pages[at..self.len], self.len - at - HEADER);
        assert!(len <= MAX_BODY);
        frame[4..8].copy_from_slice(&((kind as u32) << 28 | len as u32).to_le_bytes());
        let check = self.file.check(self.start + at as u64, &frame[4..]);
        frame[..4].copy_from_slice(&check.to_le_bytes());
        if self.len + HEADER + MAX_BODY > self.pages.len() { self.write_pages() } else { Ok(()) }
    }

    /// Closes any open block, and adds a whole frame.
    pub(super) fn frame(&mut self, kind: Kind, body: &[u8]) -> Result<()> {
        self.end(Kind::Block)?;
        self.add(body);
        self.end(kind)
    }

    pub(super) fn pieces(&mut self, bytes: &[u8]) -> Result<()> {
        bytes.chunks(PIECE).try_for_each(|piece| self.frame(Kind::Piece, piece))
    }

    pub(super) fn words(&mut self, words: &[u64]) -> Result<()> {
        words.chunks(PIECE / 8).try_for_each(|words| self.pieces(&bytes_of(words)))
    }

    /// Fills the page with zeroes, and hands all to the file. No frame may be open.
    pub(super) fn finish(&mut self) -> Result<u64> {
        let end = self.len.next_multiple_of(PAGE);
        self.pages[self.len..end].fill(0);
        self.len = end;
        self.write_pages().map(|()| self.start)
    }

    fn write_pages(&mut self) -> Result<()> {
        let whole = self.len / PAGE * PAGE;
        if whole > 0 {
            self.file.write(&self.pages[..whole], self.start)?;
            self.pages.copy_within(whole..self.len, 0);
            (self.start, self.len) = (self.start + whole as u64, self.len - whole);
        }
        Ok(())
    }
}

/// Reads and verifies the frames in a range of a file.
pub(super) struct Reader {
    pub file: Arc<File>,
    /// Where the next frame starts.
    pub at: u64,
    end: u64,
    step: usize,
    pages: Pages,
    /// The bytes of the file that those hold.
    held: Range<u64>,
    /// How often it has gone to the file.
    pub reads: u64,
}

impl Reader {
    /// It reads about `step` bytes at a time.
    pub fn new(file: Arc<File>, Range { start, end }: Range<u64>, step: usize) -> Self {
        Self { file, at: start, end, step, pages: Pages::default(), held: 0..0, reads: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.end
    }

    #[cold]
    pub fn damaged(&self, why: &str) -> Error {
        self.file.damaged(format_args!("is damaged near byte {}: {why}", self.at))
    }

    /// The memory for a read that brings `len` bytes or more, and where in the file that starts.
    pub fn prepare(&mut self, len: usize) -> (&mut [u8], u64) {
        let start = self.at / PAGE as u64 * PAGE as u64;
        let end = (self.at + len.max(self.step) as u64).min(self.end).next_multiple_of(PAGE as u64);
        let kept = match self.held.contains(&start) && self.held.end.is_multiple_of(PAGE as u64) {
            true => (start - self.held.start) as usize..(self.held.end - self.held.start) as usize,
            false => 0..0,
        };
        let size = ((end - start) as usize).max(kept.len());
        if size > self.pages.len() {
            let old = std::mem::replace(&mut self.pages, Pages::new(size));
            self.pages[..kept.len()].copy_from_slice(&old[kept.clone()]);
        } else {
            self.pages.copy_within(kept.clone(), 0);
        }
        self.held = start..start + kept.len() as u64;
        (&mut self.pages[kept.len()..size], self.held.end)
    }

    /// Takes note that the prepared read has brought `len` bytes.
    pub fn accept(&mut self, len: usize) {
        (self.held.end, self.reads) = (self.held.end + len as u64, self.reads + 1);
    }

    /// Where the next `len` bytes lie in the pages.
    #[inline]
    fn fetch(&mut self, len: usize) -> Result<usize> {
        let end = self.at + len as u64;
        if end > self.end {
            return Err(self.damaged("a frame runs over the end"));
        } else if self.at < self.held.start || end > self.held.end {
            let file = self.file.clone();
            let (bytes, at) = self.prepare(len);
            let read = file.read(bytes, at)?;
            self.accept(read);
            if end > self.held.end {
                return Err(self.damaged("it is cut short"));
            }
        }
        Ok((self.at - self.held.start) as usize)
    }

    /// The kind of the next frame, and where [`Reader::bytes`] has its body until the next call.
    pub fn frame(&mut self) -> Result<(Kind, Range<usize>)> {
        let at = self.fetch(HEADER)?;
        let header = u64::from_le_bytes(*self.pages[at..].first_chunk().expect("it was fetched"));
        let len = (header >> 32) as usize & ((1 << 28) - 1);
        let kinds = [Kind::Block, Kind::Piece, Kind::Heading, Kind::Seal, Kind::Summary];
        let kind = kinds.into_iter().find(|&kind| kind as u64 == header >> 60 && len <= MAX_BODY);
        let kind = kind.ok_or_else(|| self.damaged("no frame starts there"))?;
        let at = self.fetch(HEADER + len)?;
        if self.file.check(self.at, &self.pages[at + 4..at + HEADER + len]) != header as u32 {
            return Err(self.damaged("a checksum is wrong"));
        }
        self.at += (HEADER + len) as u64;
        Ok((kind, at + HEADER..at + HEADER + len))
    }

    #[inline(always)]
    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.pages[range]
    }

    fn expect(&mut self, kind: Kind, len: usize) -> Result<&[u8]> {
        match self.frame()? {
            (found, body) if found == kind && body.len() == len => Ok(self.bytes(body)),
            _ => Err(self.damaged("a frame is out of place")),
        }
    }

    /// The next piece of something that has `left` more bytes.
    pub fn piece(&mut self, left: usize) -> Result<&[u8]> {
        self.expect(Kind::Piece, left.min(PIECE))
    }

    /// A frame that consists of `N` numbers.
    pub fn fields<const N: usize>(&mut self, kind: Kind) -> Result<[u64; N]> {
        let mut words = words_of(self.expect(kind, 8 * N)?);
        Ok([(); N].map(|()| words.next().expect("the length was checked")))
    }

    /// The inverse of [`Writer::words`].
    pub fn words(&mut self, count: u64) -> Result<Vec<u64>> {
        if count > self.end.saturating_sub(self.at) / 8 {
            return Err(self.damaged("an index runs over the end"));
        }
        let mut words = Vec::with_capacity(count as usize);
        while words.len() < count as usize {
            words.extend(words_of(self.piece(8 * (count as usize - words.len()))?));
        }
        Ok(words)
    }
}
