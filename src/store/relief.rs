//! Gets a stalled operation what it lacks. The caller holds no lock and no epoch.

use super::Engine;
use super::entry::{Entry, Stall};
use super::log::{Draft, HeadId};
use super::space::{Halt, Need, Progress};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::limits::MAX_VALUE_LEN;
use nibble_layout::record::Record;
use nibble_layout::wire::request::Request;
use nibble_numa::SocketId;

impl Engine {
    /// Returns `Ok` if the operation should be tried again at once.
    #[inline(never)]
    pub(super) fn relieve(
        &self,
        stall: Stall,
        request: &Request<'_>,
        head: HeadId,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let (socket, value) = (self.logs.head(head).socket, request.value);
        match stall {
            Stall::Frozen | Stall::Global => return Err(Halt::Busy),
            Stall::Failed(error) => return Err(error.into()),
            Stall::Crowded => self.make_slot(self.image().hash(request.key), progress)?,
            Stall::Head(span) => progress.borrowed = Some(self.logs.refill(head, span, progress)?),
            Stall::Stage => {
                let mut draft = self.draft(socket, value.len(), progress)?;
                draft.fill(value)?;
                progress.draft = Some(draft);
            }
            Stall::Draft(len) => {
                // Room to grow keeps a series of appends from copying the value for each page.
                progress.draft = None;
                let roomy = (len + len / 8).min(MAX_VALUE_LEN);
                let spare = self.logs.budget.available() >= 2 * roomy as u64;
                progress.draft =
                    Some(self.draft(socket, if spare { roomy } else { len }, progress)?);
            }
        }
        Ok(())
    }

    /// Takes an empty extent for `len` bytes, on or near `socket`.
    pub fn draft(
        &self,
        socket: SocketId,
        len: usize,
        progress: &mut Progress,
    ) -> Result<Draft, Halt> {
        let capacity = len.next_multiple_of(self.logs.plan.page);
        progress.obtain(&self.logs.budget, Need::bytes(capacity), |charge| {
            if !charge(capacity as u64) {
                return Ok(None);
            }
            self.logs.take_extent(socket, capacity).map(Some).ok_or_else(|| {
                let halt = self.defragment(capacity);
                self.logs.budget.release(capacity as u64);
                halt
            })
        })
    }

    /// The budget has room for `len` bytes and no arena has it in one piece. Slides one extent into
    /// the gap before it, with that room as scratch space, so that the gaps come together.
    #[cold]
    fn defragment(&self, len: usize) -> Halt {
        let (logs, log) = (&*self.logs, self.image().log());
        logs.make_resident_fit();
        for socket in logs.plan.sockets() {
            if !logs.settle_arena(socket) || logs.has_extent_space(socket, len) {
                return Halt::Busy;
            }
            if let Some((extent, hash)) = logs.first_movable_extent(socket) {
                let owns =
                    |record: &Record| record.extent(log).is_some_and(|found| found.at == extent);
                let guard = logs.epochs.pin();
                let _ = Entry::with_record(
                    logs,
                    &guard,
                    hash,
                    |at| Record::read(log, at).filter(owns),
                    |entry| {
                        entry.slide_extent(len);
                        Ok(())
                    },
                );
                return Halt::Busy;
            }
        }
        let message =
            format!("no room for {len} bytes in one piece: views hold the values in between");
        Error::new(ErrorKind::Full, message).into()
    }
}
