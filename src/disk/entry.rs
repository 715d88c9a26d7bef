//! What a block holds for each key. A large value ends its block, and follows it in pieces.
//!
//! ```text
//! | key length << 3 | flags, varint | value length, varint | expiry u64 | client flags u32 | key | value |
//! ```

use super::frame::{Kind, Reader, Writer, in_pieces};
use nibble_layout::error::Result;
use nibble_layout::limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
use nibble_layout::record::{Expiry, Meta};
use std::ops::Range;

/// Longer values follow their block.
pub(crate) const MAX_INLINE: usize = 16 << 10;
/// A block ends once it has this many bytes, if not before.
const MAX_BLOCK: usize = 32 << 10;

const DELETED: u32 = 1;
const EXPIRES: u32 = 2;
const FLAGGED: u32 = 4;

/// What comes before the key. A key that was deleted has [`Meta::GONE`] and no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Front {
    pub key_len: usize,
    pub value_len: usize,
    pub meta: Meta,
}

#[inline(always)]
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 127) << shift;
        if byte < 128 {
            return Some(number);
        }
    }
    None
}

impl Front {
    const NOTHING: Self = Self { key_len: 0, value_len: 0, meta: Meta::GONE };

    /// The bytes, and how many of them count.
    #[inline(always)]
    pub fn encode(self) -> ([u8; 24], usize) {
        let (mut bytes, mut len, Meta { expiry, flags }) = ([0; 24], 0, self.meta);
        let bits = match expiry {
            Expiry::GONE => DELETED,
            _ => (u32::from(expiry != Expiry::NEVER) * EXPIRES) | (u32::from(flags != 0) * FLAGGED),
        };
        let mut varint = |mut number: u32| {
            while number >= 128 {
                (bytes[len], len, number) = (number as u8 | 128, len + 1, number >> 7);
            }
            (bytes[len], len) = (number as u8, len + 1);
        };
        varint((self.key_len as u32) << 3 | bits);
        if bits != DELETED {
            varint(self.value_len as u32);
        }
        if bits & EXPIRES != 0 {
            bytes[len..len + 8].copy_from_slice(&expiry.0.to_le_bytes());
            len += 8;
        }
        if bits & FLAGGED != 0 {
            bytes[len..len + 4].copy_from_slice(&flags.to_le_bytes());
            len += 4;
        }
        (bytes, len)
    }

    /// Takes one off the start of `bytes`.
    #[inline(always)]
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let first = take_varint(bytes)?;
        let (bits, mut front) =
            (first as u32 & 7, Self { key_len: first as usize >> 3, ..Self::NOTHING });
        if bits & DELETED == 0 {
            (front.value_len, front.meta) = (take_varint(bytes)? as usize, Meta::NONE);
            if bits & EXPIRES != 0 {
                front.meta.expiry =
                    Expiry(u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?));
            }
            if bits & FLAGGED != 0 {
                front.meta.flags = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            }
        }
        (front.key_len <= MAX_KEY_LEN && front.value_len <= MAX_VALUE_LEN).then_some(front)
    }
}

/// A key and what is known of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    /// All of the value, or nothing if that has yet to be read in pieces.
    pub value: &'a [u8],
    pub len: usize,
    pub meta: Meta,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn new(key: &'a [u8], value: &'a [u8], meta: Meta) -> Self {
        Self { key, value, len: value.len(), meta }
    }

    /// What says that `key` is absent.
    #[inline(always)]
    pub fn gone(key: &'a [u8]) -> Self {
        Self::new(key, &[], Meta::GONE)
    }

    #[inline(always)]
    pub fn is_live(&self, now: Expiry) -> bool {
        self.meta.expiry > now
    }

    #[inline(always)]
    pub fn front(&self) -> Front {
        Front { key_len: self.key.len(), value_len: self.len, meta: self.meta }
    }

    /// About what it takes in a file.
    pub fn size(&self) -> u64 {
        (self.front().encode().1 + self.key.len() + self.len) as u64
    }
}

impl Writer {
    /// Adds an entry. If it lacks its value, the pieces of that must follow.
    #[inline(always)]
    pub fn entry(&mut self, entry: Entry<'_>) -> Result<()> {
        let (front, len) = entry.front().encode();
        self.add(&front[..len]);
        self.add(entry.key);
        match entry.len {
            ..=MAX_INLINE => self.encoded(entry.value),
            _ => self.end(Kind::Block).and_then(|()| self.pieces(entry.value)),
        }
    }

    /// Adds the rest of an entry that is not large, or all of one.
    #[inline(always)]
    pub fn encoded(&mut self, bytes: &[u8]) -> Result<()> {
        self.add(bytes);
        if self.open_len() >= MAX_BLOCK { self.end(Kind::Block) } else { Ok(()) }
    }
}

/// A cursor over the entries of a commit, or of a part of a slice.
pub(crate) struct Entries {
    pub(super) frames: Reader,
    /// What is left of the block.
    block: Range<usize>,
    /// The current entry, and where its key starts.
    front: Front,
    key: usize,
    /// How much of a large value has not been read.
    unread: usize,
    /// Whether the entries end with a seal, and not with the range.
    awaits_seal: bool,
}

impl Entries {
    pub(super) fn new(frames: Reader, awaits_seal: bool) -> Self {
        Self { frames, block: 0..0, front: Front::NOTHING, key: 0, unread: 0, awaits_seal }
    }

    /// Moves to the next entry, if there is one.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        if self.block.is_empty() && !self.next_block()? {
            return Ok(false);
        }
        let mut rest = self.frames.bytes(self.block.clone());
        if let Some(front) = Front::decode(&mut rest) {
            let is_large = front.value_len > MAX_INLINE;
            let len = front.key_len + if is_large { 0 } else { front.value_len };
            if len == rest.len() || len < rest.len() && !is_large {
                (self.front, self.key) = (front, self.block.end - rest.len());
                (self.block.start, self.unread) =
                    (self.key + len, if is_large { front.value_len } else { 0 });
                return Ok(true);
            }
        }
        Err(self.frames.damaged("an entry is malformed"))
    }

    fn next_block(&mut self) -> Result<bool> {
        self.frames.at += in_pieces(std::mem::take(&mut self.unread));
        if !self.awaits_seal && self.frames.is_done() {
            return Ok(false);
        }
        match self.frames.frame()? {
            (Kind::Block, body) => self.block = body,
            (Kind::Seal, _) if self.awaits_seal => return Ok(false),
            _ => return Err(self.frames.damaged("a frame is out of place")),
        }
        Ok(true)
    }

    /// The current entry. It must not be asked for once a piece has been.
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        let (key, value) =
            self.frames.bytes(self.key..self.block.start).split_at(self.front.key_len);
        Entry { key, value, len: self.front.value_len, meta: self.front.meta }
    }

    /// The next piece of a large value.
    #[inline]
    pub fn piece(&mut self) -> Result<Option<&[u8]>> {
        if self.unread == 0 {
            return Ok(None);
        }
        let piece = self.frames.piece(self.unread)?;
        self.unread -= piece.len();
        Ok(Some(piece))
    }

    /// Reads all of the current value.
    pub fn value(&mut self) -> Result<Vec<u8>> {
        let mut value = Vec::with_capacity(self.front.value_len);
        value.extend_from_slice(self.entry().value);
        while let Some(piece) = self.piece()? {
            value.extend_from_slice(piece);
        }
        Ok(value)
    }

    /// Reads to the end, and so verifies all that is left.
    pub(super) fn verify(&mut self) -> Result<()> {
        while self.advance()? {
            while self.piece()?.is_some() {}
        }
        Ok(())
    }
}
