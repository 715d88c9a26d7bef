//! Defines [`Changes`], which turns the messages of the feed into sets of changes.

use super::frame::FrameBuffer;
use super::message::{Message, entries_of};
use super::order::StreamOrder;
use super::position::Position;
use crate::entry::Entry;
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Expiry, Meta};
use std::time::{Duration, Instant, SystemTime};

/// The longest that one call of a [`Source`] is asked to wait.
const MAX_WAIT: Duration = Duration::from_millis(50);

/// The last state of one key in a commit, or the removal of all keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The key has this value. No change follows when it expires.
    #[non_exhaustive]
    Put {
        /// The key.
        key: Vec<u8>,
        /// The whole value.
        value: Vec<u8>,
        /// When the key expires, if it does.
        expires: Option<SystemTime>,
        /// The flags that memcached clients get with the value.
        flags: u32,
    },
    /// A client has deleted the key.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: Vec<u8>,
    },
    /// A cache has removed the key to make room.
    #[non_exhaustive]
    Evict {
        /// The key.
        key: Vec<u8>,
    },
    /// All keys are gone. It comes first in its set.
    Clear,
}

impl From<Entry<'_>> for Change {
    fn from(Entry { key, value, meta, .. }: Entry<'_>) -> Self {
        let key = key.to_vec();
        match meta {
            Meta::GONE => Self::Delete { key },
            Meta::EVICTED => Self::Evict { key },
            Meta { expiry, flags } => {
                let expires = Some(expiry)
                    .filter(|&expiry| expiry != Expiry::NEVER)
                    .and_then(|at| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(at.0)));
                Self::Put { key, value: value.to_vec(), expires, flags }
            }
        }
    }
}

/// The changes of one commit, or a part of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChangeSet {
    /// The position from which to resume once these changes are applied. It is `None` for the parts of
    /// a snapshot. The first set that has a position again is empty, and ends the snapshot.
    pub position: Option<Position>,
    /// The changes. The keys have no order, and each comes once. Only in a cluster can a key come again,
    /// and its last change then counts.
    pub changes: Vec<Change>,
}

/// Where the messages come from.
#[doc(hidden)]
pub trait Source: Send {
    /// Adds what has arrived to `frames`. It waits for up to `wait`, and may add nothing.
    fn receive(&mut self, frames: &mut FrameBuffer, wait: Duration) -> Result<()>;
}

/// A subscription to the change feed. As an iterator it waits for each set of changes, and ends only
/// after an error that ends the subscription. A timeout does not.
///
/// Applying the sets in order gives only states that the store has had. A snapshot starts with
/// [`Change::Clear`], may name a key more than once, and is such a state only once it has ended.
pub struct Changes {
    /// The source, or the error that has ended the subscription.
    source: Result<Box<dyn Source>>,
    frames: FrameBuffer,
    order: StreamOrder,
    /// The changes of a set that is not complete.
    pending: Vec<Change>,
    /// A set that is complete and has not been returned.
    ready: Option<ChangeSet>,
}

impl Changes {
    /// Waits until the stream has started, or was refused.
    #[doc(hidden)]
    pub fn start(source: Box<dyn Source>) -> Result<Self> {
        let mut changes = Self {
            source: Ok(source),
            frames: FrameBuffer::default(),
            order: StreamOrder::default(),
            pending: Vec::new(),
            ready: None,
        };
        while changes.order.position().is_none() && !changes.order.is_in_snapshot() {
            changes.step(MAX_WAIT)?;
        }
        Ok(changes)
    }

    /// The position from which to resume, given all sets returned so far. It also advances past commits
    /// that have no key with the prefix. It is `None` until a snapshot has ended.
    pub fn resume_position(&self) -> Option<Position> {
        self.order.position()
    }

    /// The next set of changes, or `None` if none is complete within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<ChangeSet>> {
        let (start, mut has_polled) = (Instant::now(), false);
        while self.ready.is_none() {
            let left = timeout.saturating_sub(start.elapsed());
            if !self.frames.has_frame() {
                if left.is_zero() && has_polled {
                    break;
                }
                has_polled = true;
            }
            self.step(left.min(MAX_WAIT))?;
        }
        Ok(self.ready.take())
    }

    /// Handles one message, or waits for more bytes.
    fn step(&mut self, wait: Duration) -> Result<()> {
        let source = self.source.as_mut().map_err(|error| error.clone())?;
        let stepped = match self.frames.has_frame() {
            true => self.take_message(),
            false => source.receive(&mut self.frames, wait),
        };
        if let Err(error) = &stepped
            && !matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted)
        {
            self.source = Err(error.clone());
        }
        stepped
    }

    fn take_message(&mut self) -> Result<()> {
        let (kind, body) = self.frames.take()?.expect("a frame has arrived");
        let message = Message::decode(kind, body)?;
        self.order.accept(&message)?;
        match message {
            Message::Started(None) | Message::Clear => self.pending.push(Change::Clear),
            Message::Begin { .. } => self.pending.clear(),
            Message::Entries(bytes) => {
                for entry in entries_of(bytes) {
                    self.pending.push(entry?.into());
                }
            }
            Message::Large(entry) => self.pending.push(entry.into()),
            Message::Value(bytes) => match self.pending.last_mut() {
                Some(Change::Put { value, .. }) => value.extend_from_slice(bytes),
                _ => return Err(Error::protocol("a value has no key")),
            },
            _ => {}
        }
        let is_whole = !self.order.is_in_commit() && !self.order.is_in_value();
        if is_whole && !self.pending.is_empty() || matches!(message, Message::SnapshotEnd(_)) {
            let changes = std::mem::take(&mut self.pending);
            self.ready = Some(ChangeSet { position: self.order.position(), changes });
        }
        Ok(())
    }
}

impl Iterator for Changes {
    type Item = Result<ChangeSet>;

    fn next(&mut self) -> Option<Self::Item> {
        self.source.as_ref().ok()?;
        self.next_timeout(Duration::MAX).transpose()
    }
}

impl std::fmt::Debug for Changes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Changes").field("position", &self.resume_position()).finish_non_exhaustive()
    }
}
