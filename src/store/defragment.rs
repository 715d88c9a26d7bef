//! Brings free room together, when the budget has enough for a request and no log has it in one piece.

use super::Engine;
use super::entry::Entry;
use super::log::Draft;
use super::space::{Halt, Progress, TRANSFER_GRACE};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::record::Record;
use nibble_numa::SocketId;
use std::time::{Duration, Instant};

/// How long a request goes on trying while only views are in its way.
const VIEW_GRACE: Duration = Duration::from_millis(20);

/// What is needed.
#[derive(Clone, Copy)]
pub(super) enum Piece {
    Segment,
    Extent(usize),
}

impl Engine {
    /// Takes one step. Returns false if all that could move is held.
    #[cold]
    pub(super) fn defragment(&self, piece: Piece) -> bool {
        match (piece, self.logs.memory.pools()) {
            (Piece::Extent(len), None) => self.defragment_memory(len),
            _ => self.defragment_pools(piece),
        }
    }

    /// The caller has charged `len` bytes, and they serve as scratch space.
    fn defragment_memory(&self, len: usize) -> bool {
        let logs = &*self.logs;
        logs.make_resident_fit();
        logs.plan.sockets().any(|socket| {
            !logs.settle_arena(socket)
                || logs.has_extent_space(socket, len)
                || self.slide_one(socket, len)
        })
    }

    fn defragment_pools(&self, piece: Piece) -> bool {
        let (logs, slide) = (&*self.logs, |socket| self.slide_one(socket, usize::MAX));
        let len = if let Piece::Extent(len) = piece { len } else { logs.plan.segment };
        let mut roomy =
            logs.plan.sockets().filter(|&socket| logs.room_on(socket) >= len as u64).peekable();
        // If none is, another writer has taken the room, and the next try waits for more.
        roomy.peek().is_none()
            || roomy.any(|socket| match piece {
                _ if !logs.settle_arena(socket) => true,
                Piece::Segment => logs.has_block(socket) || slide(socket),
                Piece::Extent(_) => {
                    logs.has_extent_space(socket, len)
                        || logs.raise_boundary(socket, len)
                        || logs.room_below_segments(socket) >= len && slide(socket)
                        || logs.vacate_lowest(socket)
                        || slide(socket)
                }
            })
    }

    /// Slides the lowest extent that can move over the gap before it, if that has up to `most` bytes.
    pub(super) fn slide_one(&self, socket: SocketId, most: usize) -> bool {
        let Some((extent, hash)) = self.logs.first_movable_extent(socket) else { return false };
        let log = self.image().log();
        let owns = |record: &Record| record.extent(log).is_some_and(|found| found.at == extent);
        let accept = |at| Record::read(log, at).filter(owns);
        let _ = Entry::with_record(&self.logs, &mut self.logs.pin(), hash, accept, |entry| {
            entry.slide_extent(most);
            Ok(())
        });
        true
    }

    /// What becomes of a request after a step of `defragment`. Transfers end, and other threads may
    /// be changing what that saw, so it does not fail the first time that something is in the way.
    pub(super) fn after_defragmenting(
        &self,
        stepped: bool,
        len: usize,
        progress: &mut Progress,
    ) -> Halt {
        if stepped
            || progress.draft.as_mut().is_some_and(Draft::slide)
            || self.leases.reap(&self.logs, false)
        {
            progress.blocked_since = None;
            return Halt::Busy;
        }
        let leases = self.leases.pinned().0;
        let grace = if leases > 0 && self.logs.budget.holders() <= leases {
            VIEW_GRACE
        } else {
            TRANSFER_GRACE
        };
        if progress.blocked_since.get_or_insert_with(Instant::now).elapsed() < grace {
            return Halt::Busy;
        }
        progress.blocked_since = None;
        let message =
            format!("no room for {len} bytes in one piece: views hold the values in between");
        Error::new(ErrorKind::Full, message).into()
    }
}
