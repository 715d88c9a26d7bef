//! Commands on several keys that take effect together.
//!
//! They run against stand-ins for their keys, while all of those are locked. Only the outcome is stored.
//! If anything is lacking, the stand-ins are thrown away, and the commands run again later.

use super::Engine;
use super::counters::Count;
use super::entry::{Change, Held, Patches, Provisions};
use super::key::{Key, within};
use super::log::Pin;
use super::ops::Splice;
use super::space::Claim;
use super::stall::{Lack, Stall};
use nibble_layout::limits;
use nibble_layout::record::{Expiry, Meta};
use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeSet;

/// A large value is patched where it lies if a command changes no more bytes than this.
const MAX_PATCH: usize = 256;
/// What a patched byte takes, and what the allocator adds to a value.
const OVERHEAD: usize = 32;

/// What a transaction may touch.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'r> {
    pub keys: &'r [&'r [u8]],
    /// Whether it lists, counts or removes all keys. It then holds back every other writer.
    pub is_whole: bool,
    /// The bytes of its requests. Values that lie in there are not copied.
    pub source: &'r [u8],
}

/// A key's value at some point of the transaction.
enum Body<'h, 'r> {
    Absent,
    /// The one that is stored, but for some bytes.
    Stored(&'h [u8], Patches),
    /// A large one that is stored under another key.
    Shared(&'h [u8]),
    New(Cow<'r, [u8]>),
}

struct Cell<'h, 'r> {
    body: Body<'h, 'r>,
    meta: Meta,
    is_written: bool,
    /// Whether the key may be on the disk, and no command has replaced it yet.
    is_unknown: bool,
}

/// The keys of a transaction, as its commands have left them so far.
pub(crate) struct Transaction<'h, 'r> {
    engine: &'h Engine,
    held: &'h Held<'h, 'r>,
    cells: Vec<Cell<'h, 'r>>,
    source: &'r [u8],
    clears: bool,
    claim: &'h mut Claim,
    /// The key that it acts as.
    current: usize,
    /// The unknown keys that commands have asked about.
    cold: RefCell<BTreeSet<usize>>,
}

/// What a transaction comes to.
pub(super) struct Outcome<'r> {
    pub changes: Vec<(usize, Change<'r>)>,
    pub clears: bool,
}

impl Body<'_, '_> {
    /// The value, but for any patches.
    fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Absent => None,
            Self::Stored(bytes, _) | Self::Shared(bytes) => Some(bytes),
            Self::New(bytes) => Some(bytes),
        }
    }

    /// What it has on the heap.
    fn claimed(&self) -> usize {
        match self {
            Self::Stored(_, patches) => patches.len() * OVERHEAD,
            Self::New(Cow::Owned(bytes)) => bytes.capacity() + OVERHEAD,
            _ => 0,
        }
    }
}

impl<'h, 'r> Transaction<'h, 'r> {
    /// What each of its keys takes.
    pub(super) const KEY_BYTES: usize =
        Held::KEY_BYTES + size_of::<Cell<'_, '_>>() + size_of::<(usize, Change<'_>)>();

    pub(super) fn new(
        engine: &'h Engine,
        held: &'h Held<'h, 'r>,
        count: usize,
        source: &'r [u8],
        claim: &'h mut Claim,
    ) -> Self {
        let cell = |nth| {
            let stored =
                held.stored(nth).map(|(value, meta)| (Body::Stored(value, Patches::new()), meta));
            let (body, meta) = stored.unwrap_or((Body::Absent, Meta::NONE));
            Cell { body, meta, is_written: false, is_unknown: held.is_unknown(nth) }
        };
        Self {
            engine,
            held,
            cells: (0..count).map(cell).collect(),
            source,
            clears: false,
            claim,
            current: 0,
            cold: RefCell::default(),
        }
    }

    /// One of the keys of its scope.
    pub fn key(&mut self, key: &[u8]) -> &mut dyn Key {
        self.current = self.held.find(key).expect("the key is in the transaction's scope");
        self
    }

    /// Gives `to` the value, expiry and flags of `from`, which is present.
    pub fn copy(&mut self, from: &[u8], to: &[u8]) -> Result<(), Stall> {
        let (meta, inline_max) = (self.key(from).meta(), self.engine.logs.plan.inline_max);
        self.value()?;
        let body = match &self.cells[self.current].body {
            // It is copied into a draft before anything changes.
            Body::Stored(bytes, _) | Body::Shared(bytes) if bytes.len() > inline_max => {
                Body::Shared(bytes)
            }
            body => Self::keep(self.source, self.claim, body.bytes().unwrap_or_default())?,
        };
        self.key(to);
        self.set(body, meta);
        Ok(())
    }

    /// Removes all keys. The scope must be the whole store, as for the next two.
    pub fn clear(&mut self) -> Result<(), Stall> {
        if !self.clears && self.engine.logs.memory.pools().is_some() {
            // For the list of the records that die.
            self.claim.add(16 * self.engine.total(Count::Keys) as usize)?;
        }
        self.clears = true;
        for nth in 0..self.cells.len() {
            self.current = nth;
            self.cells[nth].is_unknown = false;
            self.remove()?;
        }
        Ok(())
    }

    /// The number of keys, with others that have expired and are not yet removed.
    pub fn count(&self) -> Result<u64, Stall> {
        if self.engine.logs.durable.as_ref().is_some_and(|durable| durable.tier.keeps_tombstones())
        {
            let mut count = 0;
            return self.for_each(|_, _| count += 1).map(|()| count);
        }
        let stored = (0..self.cells.len()).filter(|&nth| self.held.stored(nth).is_some()).count();
        let others = if self.clears { 0 } else { self.engine.resident_keys() - stored as u64 };
        Ok(others + self.cells.iter().filter(|cell| cell.body.bytes().is_some()).count() as u64)
    }

    /// Visits each key that is present, with its position in a scan.
    pub fn for_each(&self, mut visit: impl FnMut(u64, &[u8])) -> Result<(), Stall> {
        let mut visit = |hash, key: &[u8]| visit(self.engine.position_of(hash), key);
        (0..self.cells.len()).for_each(|nth| _ = self.known(nth));
        self.check_cold()?;
        let present = (0..self.cells.len()).filter(|&nth| self.cells[nth].body.bytes().is_some());
        present.map(|nth| self.held.key(nth)).for_each(|(hash, key)| visit(hash, key));
        if self.clears { Ok(()) } else { self.held.for_each_other(visit) }
    }

    /// A key's cell, for anything that depends on what it holds.
    fn known(&self, nth: usize) -> &Cell<'h, 'r> {
        if self.cells[nth].is_unknown {
            self.cold.borrow_mut().insert(nth);
        }
        &self.cells[nth]
    }

    /// Stalls if a command has taken a key for absent that may be on the disk. All that may yet be
    /// asked about are fetched with it.
    pub(super) fn check_cold(&self) -> Result<(), Stall> {
        let cold = self.cold.borrow();
        if cold.is_empty() {
            return Ok(());
        }
        let wanted =
            (0..self.cells.len()).filter(|nth| self.cells[*nth].is_unknown || cold.contains(nth));
        Err(Stall::Lacks(Lack::Keys(wanted.map(|nth| self.held.key(nth).1.into()).collect())))
    }

    fn keep(source: &'r [u8], claim: &mut Claim, value: &[u8]) -> Result<Body<'h, 'r>, Stall> {
        Ok(Body::New(match within(source, value) {
            Some(given) => given.into(),
            None => claim.add(value.len() + OVERHEAD).map(|()| value.to_vec())?.into(),
        }))
    }

    /// Replaces the current key's body with one that is claimed already.
    fn set(&mut self, body: Body<'h, 'r>, meta: Meta) {
        let new = Cell { body, meta, is_written: true, is_unknown: false };
        self.claim.subtract(std::mem::replace(&mut self.cells[self.current], new).body.claimed());
    }

    /// The current key's value as a copy that can be changed, with room for `len` bytes.
    fn own(&mut self, len: usize) -> Result<&mut Vec<u8>, Stall> {
        let body = &mut self.cells[self.current].body;
        if !matches!(body, Body::New(Cow::Owned(_))) {
            let (old, mut copy) = (body.bytes().unwrap_or_default(), Vec::new());
            self.claim.add(OVERHEAD)?;
            self.claim.reserve(&mut copy, len.max(old.len()))?;
            copy.extend_from_slice(old);
            if let Body::Stored(_, patches) = body {
                patches.iter().for_each(|(&at, &byte)| copy[at] = byte);
            }
            self.claim.subtract(std::mem::replace(body, Body::New(copy.into())).claimed());
        }
        let Body::New(Cow::Owned(copy)) = body else { unreachable!("it was just made so") };
        self.claim.reserve(copy, len.saturating_sub(copy.len()))?;
        Ok(copy)
    }

    /// Fills a draft with each large value, and lists the changes.
    pub(super) fn finish(self, provisions: &mut Provisions) -> Result<Outcome<'r>, Stall> {
        let plan = &self.engine.logs.plan;
        let is_large = |body: &Body<'_, '_>| {
            !matches!(body, Body::Stored(..))
                && body.bytes().is_some_and(|bytes| bytes.len() > plan.inline_max)
        };
        let large = || {
            self.cells
                .iter()
                .filter(|cell| is_large(&cell.body))
                .filter_map(|cell| cell.body.bytes())
        };
        let capacities = provisions.drafts.iter().map(|draft| draft.extent().capacity as usize);
        if large()
            .zip(capacities.chain(std::iter::repeat(0)))
            .any(|(value, room)| value.len() > room)
        {
            return Err(Stall::Lacks(Lack::Drafts(large().map(<[u8]>::len).collect())));
        }
        for (value, draft) in large().zip(&mut provisions.drafts) {
            draft.rewind();
            draft.fill(value)?;
        }
        let (mut changes, mut drafts) = (Vec::new(), 0..);
        changes.reserve_exact(self.cells.iter().filter(|cell| cell.is_written).count());
        for (nth, Cell { body, meta, .. }) in
            self.cells.into_iter().enumerate().filter(|(_, cell)| cell.is_written)
        {
            let key = self.held.key(nth).1;
            changes.push((
                nth,
                match body {
                    Body::Absent => Change::Remove,
                    _ if key.len() > plan.key_max => {
                        return Err(limits::too_large("key", key.len(), plan.key_max).into());
                    }
                    Body::Stored(_, patches) => Change::Keep(patches, meta),
                    Body::New(value) if !is_large(&body) => Change::Put(value, meta),
                    _ => Change::Adopt(drafts.next().expect("it is endless"), meta),
                },
            ));
        }
        Ok(Outcome { changes, clears: self.clears })
    }
}

impl Key for Transaction<'_, '_> {
    fn len(&self) -> Option<usize> {
        self.known(self.current).body.bytes().map(<[u8]>::len)
    }

    fn meta(&self) -> Meta {
        self.known(self.current).meta
    }

    fn value(&mut self) -> Result<&[u8], Stall> {
        self.held.touch(self.current);
        if matches!(&self.cells[self.current].body, Body::Stored(_, patches) if !patches.is_empty())
        {
            self.own(0)?;
        }
        Ok(self.known(self.current).body.bytes().unwrap_or_default())
    }

    fn byte(&mut self, at: usize) -> u8 {
        self.held.touch(self.current);
        match &self.known(self.current).body {
            Body::Stored(_, patches) if patches.contains_key(&at) => patches[&at],
            body => body.bytes().and_then(|bytes| bytes.get(at).copied()).unwrap_or(0),
        }
    }

    fn pin(&mut self) -> Option<Pin> {
        self.held.touch(self.current);
        let is_stored = matches!(&self.cells[self.current].body, Body::Stored(_, patches) if patches.is_empty());
        is_stored.then(|| self.held.pin(self.current))?
    }

    fn put(&mut self, value: &[u8], meta: Meta) -> Result<(), Stall> {
        if meta.expiry.has_passed() {
            self.set(Body::Absent, Meta::NONE);
            return Ok(());
        }
        limits::check(0, value.len())?;
        let body = Self::keep(self.source, self.claim, value)?;
        self.set(body, meta);
        Ok(())
    }

    fn splice(&mut self, splice @ Splice { at, cut, bytes }: Splice<'_>) -> Result<usize, Stall> {
        let old = self.len().unwrap_or(0);
        let len = splice.len_after(old);
        limits::check(0, len)?;
        match &mut self.cells[self.current].body {
            Body::Stored(_, patches)
                if splice.is_patch(old)
                    && cut <= MAX_PATCH
                    && self.held.can_patch(self.current) =>
            {
                let fresh = (at..at + cut).filter(|at| !patches.contains_key(at)).count();
                self.claim.add(fresh * OVERHEAD)?;
                patches.extend((at..).zip(bytes.iter().copied()));
            }
            _ => {
                let value = self.own(len)?;
                value.resize(old.max(at), 0);
                value.splice(at..value.len().min(at + cut), bytes.iter().copied());
            }
        }
        self.cells[self.current].is_written = true;
        Ok(len)
    }

    fn expire(&mut self, expiry: Expiry) -> Result<(), Stall> {
        if expiry.has_passed() {
            return self.remove().map(drop);
        }
        let cell = &mut self.cells[self.current];
        (cell.meta.expiry, cell.is_written) = (expiry, true);
        Ok(())
    }

    fn remove(&mut self) -> Result<bool, Stall> {
        Ok(self.len().map(|_| self.set(Body::Absent, Meta::NONE)).is_some())
    }
}
