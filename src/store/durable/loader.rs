//! Puts entries from the disk into memory, a group at a time.

use super::basket::Basket;
use crate::disk::{Edition, Entries, Entry, Rank};
use crate::store::Engine;
use crate::store::entry::Entry as Locked;
use crate::store::log::Draft;
use crate::store::ops::Attempt;
use crate::store::space::{Halt, Progress};
use crate::store::stall::Stall;
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use nibble_layout::limits;
use nibble_layout::record::Expiry;
use nibble_layout::stages::Staged;

#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    /// They are writes of a commit, and replace what is there.
    Replay,
    /// They were read from an edition, and count only for keys that have stayed cold since.
    /// The next use of one that was `asked` for says nothing about whether it is hot.
    Promote { edition: &'a Edition, is_asked: bool },
}

pub(super) struct Loader<'a> {
    engine: &'a Engine,
    purpose: Purpose<'a>,
    basket: Basket,
    progress: Progress,
    /// The keys that may have been written since the edition, and must be looked up again.
    pub stale: Vec<Box<[u8]>>,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a Engine, purpose: Purpose<'a>) -> Self {
        Self {
            engine,
            purpose,
            basket: Basket::default(),
            progress: Progress::default(),
            stale: Vec::new(),
        }
    }

    /// Takes the entry at which `source` stands. It is in memory after `finish` at the latest.
    #[inline(always)]
    pub fn add(&mut self, hash: Hash, source: &mut Entries, now: Expiry) -> Result<()> {
        match source.entry() {
            entry if !entry.is_live(now) => self.add_whole(hash, Entry::gone(entry.key)),
            entry if entry.value.len() == entry.len => self.add_whole(hash, entry),
            _ => self.add_large(hash, source),
        }
    }

    #[inline(always)]
    pub fn add_whole(&mut self, hash: Hash, entry: Entry<'_>) -> Result<()> {
        self.basket.add(hash, entry, None);
        if self.basket.is_full() { self.finish() } else { Ok(()) }
    }

    #[inline(never)]
    fn add_large(&mut self, hash: Hash, source: &mut Entries) -> Result<()> {
        let (engine, Entry { key, len, meta, .. }) = (self.engine, source.entry());
        let (key, logs) = (key.to_vec(), &engine.logs);
        if len <= logs.plan.inline_max {
            return self.add_whole(hash, Entry::new(&key, &source.value()?, meta));
        }
        self.finish()?;
        let socket = logs.head(logs.head_of(logs.epochs.read_clock().1)).socket;
        let mut draft = self.progress.block_on(|progress| engine.draft(socket, len, progress))?;
        while let Some(piece) = source.piece()? {
            engine.check_open()?;
            draft.fill(piece)?;
        }
        self.progress.holds.drafts = 1;
        let placed =
            self.place(1, &|_| (hash, Entry::new(&key, draft.bytes(), meta)), Some(&draft));
        self.progress.holds.drafts = 0;
        placed
    }

    pub fn finish(&mut self) -> Result<()> {
        let mut basket = std::mem::take(&mut self.basket);
        let placed = self.place(basket.len(), &|nth| basket.get(nth), None);
        basket.clear();
        self.basket = basket;
        placed
    }

    #[inline(always)]
    fn place<'e>(
        &mut self,
        count: usize,
        nth: &impl Fn(usize) -> (Hash, Entry<'e>),
        streamed: Option<&Draft>,
    ) -> Result<()> {
        let Self { engine, purpose, progress, stale, .. } = self;
        let (logs, durable, mut done) = (&engine.logs, engine.durable(), 0);
        if count > 2 {
            let _guard = logs.epochs.pin();
            Staged::new(engine.image()).fetch_hashes((0..count).map(|at| nth(at).0));
            (0..count).for_each(|at| durable.tier.prefetch(nth(at).0));
        }
        let placed = progress.block_on(|progress| {
            while done < count {
                let (current, mut pinned) =
                    (durable.directory.glance(), engine.pin_for(None, progress));
                let (head, mut stalled) = (pinned.head, None);
                while done < count && stalled.is_none() {
                    let (hash, entry) = nth(done);
                    let mut attempt =
                        Attempt { logs, head, socket: None, streamed, draft: &mut progress.draft };
                    let placed = Locked::with_key(logs, &mut pinned, (hash, entry.key), |locked| {
                        if let Purpose::Promote { edition, .. } = *purpose {
                            if !locked.is_unknown() {
                                return Ok(());
                            } else if durable.tier.flushed() > current.generation {
                                return Err(Stall::Later);
                            } else if current.may_differ(edition, Rank::of(hash)) {
                                stale.push(entry.key.into());
                                return Ok(());
                            }
                        }
                        purpose.store(&mut attempt, locked, entry)
                    });
                    match placed {
                        Ok(()) => (done, _) = (done + 1, progress.finish(false)),
                        Err(stall) => stalled = Some((stall, entry)),
                    }
                }
                drop(pinned);
                if let Some((stall, entry)) = stalled {
                    engine.relieve(stall, (entry.key, entry.value), head, progress)?;
                }
            }
            Ok::<_, Halt>(())
        });
        placed.inspect_err(|_| progress.finish(true))
    }
}

impl Purpose<'_> {
    #[inline(always)]
    fn store(
        self,
        attempt: &mut Attempt<'_>,
        locked: &mut Locked<'_, '_>,
        entry: Entry<'_>,
    ) -> Result<(), Stall> {
        let logs = attempt.logs;
        if entry.key.len() > logs.plan.key_max {
            return Err(limits::too_large("key", entry.key.len(), logs.plan.key_max).into());
        } else if entry.meta.expiry == Expiry::GONE {
            locked.lay_tombstone(attempt.head)?;
        } else {
            attempt.store(locked, entry.value, entry.meta)?;
        }
        match (self, &logs.durable) {
            (Self::Replay, Some(durable)) => {
                durable.tier.mark(locked.hash(), durable.journal.open().parity())
            }
            (Self::Promote { is_asked: true, .. }, _) => {
                _ = locked.record().map(|record| logs.memory.image().recency().discount(record.at))
            }
            _ => {}
        }
        Ok(())
    }
}
