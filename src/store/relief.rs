//! Gets a stalled operation what it lacks. The caller holds no lock and no epoch.

use super::Engine;
use super::defragment::Piece;
use super::entry::Provisions;
use super::log::{Draft, HeadId, Spare};
use super::space::{Halt, Need, Progress};
use super::stall::{Lack, Stall};
use nibble_layout::limits::MAX_VALUE_LEN;
use nibble_numa::SocketId;
use std::sync::atomic::Ordering::Relaxed;

impl Engine {
    /// Returns `Ok` if the operation should be tried again at once.
    #[inline(never)]
    pub(super) fn relieve(
        &self,
        stall: Stall,
        (key, value): (&[u8], &[u8]),
        head: HeadId,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let socket = self.logs.head(head).socket;
        match stall {
            Stall::Frozen | Stall::Later | Stall::Global => return Err(Halt::Busy),
            Stall::Memory(_) | Stall::Lacks(_) => unreachable!("a session sees to these"),
            Stall::Failed(error) => return Err(error.into()),
            Stall::Parked => return Err(Halt::Parked),
            Stall::Cold => self.fetch_for(vec![key.into()], progress)?,
            Stall::Disk(len) => {
                self.logs.durable.as_ref().expect("it has a gate").gate.wait(len, progress)?
            }
            Stall::Crowded => self.counting_stalls(socket, progress, |progress| {
                self.make_slot(self.image().hash(key), progress)
            })?,
            Stall::Head(span) => {
                progress.borrowed = self.counting_stalls(socket, progress, |progress| {
                    self.logs.refill(head, span, progress)
                })?;
                if progress.borrowed.is_none() {
                    return Err(self.after_defragmenting(
                        self.defragment(Piece::Segment),
                        span,
                        progress,
                    ));
                }
                progress.blocked_since = None;
            }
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

    /// Gets a transaction what it lacks. If that must wait, it keeps only its drafts.
    pub(super) fn provide(
        &self,
        lack: Lack,
        head: HeadId,
        provisions: &mut Provisions,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let (socket, Provisions { drafts, spare, was_crowded }) =
            (self.logs.head(head).socket, provisions);
        *spare = Spare::default();
        // Found out now, so that a cache evicts nothing for the first parts of what cannot fit.
        let pages = |len: usize| len.next_multiple_of(self.logs.plan.page);
        let total = match &lack {
            Lack::Slots(..) | Lack::Keys(_) => 0,
            Lack::Drafts(lengths) => lengths.iter().copied().map(pages).sum(),
            Lack::Segments(count) => {
                count * self.logs.plan.segment
                    + drafts.iter().map(|draft| pages(draft.bytes().len())).sum::<usize>()
            }
        };
        if total as u64 > self.room_when_empty() && !self.leases.reap(&self.logs, true) {
            return Err(self.logs.budget.refusal(Need::bytes(total)).into());
        }
        match lack {
            // The keys that were in the way may have been cleared since.
            Lack::Slots(count, _)
                if self.is_sparse(count) && !std::mem::replace(was_crowded, true) =>
            {
                Ok(())
            }
            Lack::Slots(count, hash) => self.counting_stalls(socket, progress, |progress| {
                self.make_slots(count, hash, progress)
            }),
            Lack::Keys(keys) => self.fetch_for(keys, progress),
            Lack::Drafts(lengths) => {
                let fits =
                    |(draft, len): &(&Draft, &usize)| draft.extent().capacity as usize >= **len;
                drafts.truncate(drafts.iter().zip(&lengths).take_while(fits).count());
                while let Some(&len) = lengths.get(drafts.len()) {
                    progress.holds.drafts = drafts.len();
                    drafts.push(self.draft(socket, len, progress)?);
                }
                progress.holds.drafts = drafts.len();
                Ok(())
            }
            Lack::Segments(count) => self.counting_stalls(socket, progress, |progress| {
                let need = Need::bytes(count * self.logs.plan.segment);
                progress.obtain(&self.logs.budget, need, |charge| {
                    Ok(charge(need.bytes).then_some(()))
                })?;
                let taken = Spare::new(&self.logs, socket, count)?;
                if taken.len() < count {
                    let stepped = self.defragment(Piece::Segment);
                    return Err(self.after_defragmenting(
                        stepped,
                        self.logs.plan.segment,
                        progress,
                    ));
                }
                (*spare, progress.blocked_since) = (taken, None);
                Ok(())
            }),
        }
    }

    /// Calls `obtain`, and counts against `socket` if that has the operation begin to wait.
    fn counting_stalls<T>(
        &self,
        socket: SocketId,
        progress: &mut Progress,
        obtain: impl FnOnce(&mut Progress) -> T,
    ) -> T {
        let (before, obtained) = (progress.waits, obtain(progress));
        if progress.waits != before {
            self.logs.work(socket).stalls.fetch_add(1, Relaxed);
        }
        obtained
    }

    /// Takes an empty extent for `len` bytes, on or near `socket`.
    pub fn draft(
        &self,
        socket: SocketId,
        len: usize,
        progress: &mut Progress,
    ) -> Result<Draft, Halt> {
        self.counting_stalls(socket, progress, |progress| self.take_draft(socket, len, progress))
    }

    fn take_draft(
        &self,
        socket: SocketId,
        len: usize,
        progress: &mut Progress,
    ) -> Result<Draft, Halt> {
        let (logs, capacity) = (&self.logs, len.next_multiple_of(self.logs.plan.page));
        // Found out now, so that a cache evicts nothing for it. Each pool keeps a reserve.
        if logs.memory.pools().is_some()
            && logs.plan.capacities.iter().all(|&pool| pool < (capacity + logs.plan.segment) as u64)
        {
            return Err(logs.budget.refusal(Need::bytes(capacity)).into());
        }
        // A value lies in one pool, while in memory a socket can hold more than its share.
        let lacking =
            || logs.memory.pools().and_then(|_| logs.need_on(logs.plan.sockets(), capacity));
        let need = lacking();
        let taken =
            progress.obtain(&logs.budget, need.unwrap_or(Need::bytes(capacity)), |charge| {
                if lacking() != need {
                    return Err(Halt::Busy);
                } else if need.is_some() || !charge(capacity as u64) {
                    return Ok(None);
                }
                Ok(Some(logs.take_extent(socket, capacity).ok_or_else(|| {
                    let stepped = self.defragment(Piece::Extent(capacity));
                    logs.budget.release(capacity as u64);
                    stepped
                })))
            })?;
        let draft =
            taken.map_err(|stepped| self.after_defragmenting(stepped, capacity, progress))?;
        progress.blocked_since = None;
        Ok(draft)
    }
}
