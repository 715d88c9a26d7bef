//! The pages behind the index's rows: making them resident, and keeping the budget true to them.

use crate::store::Engine;
use crate::store::counters::Count;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::index::Bucket;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

/// How often stranded pages are offered to the kernel before a writer is refused, and how far apart.
const OFFERS: usize = 5;
const PAUSE: Duration = Duration::from_millis(1);

impl Engine {
    pub(in crate::store) fn index_bytes(&self) -> usize {
        self.bytes_of(0..self.growth.charged.load(Acquire))
    }

    /// No less than what the index has of the budget, if the budget is read afterwards. Room flows
    /// from the rows through the stranded bytes to the budget, and enters each before it leaves the last.
    pub(in crate::store) fn index_charge(&self) -> usize {
        // Pairs with the releases in `drop_rows` and `settle_stranded`.
        self.index_bytes() + self.growth.stranded.load(Acquire)
    }

    /// The whole pages that `rows` add to one table.
    fn pages_of(&self, table: usize, rows: Range<usize>) -> Range<usize> {
        let (plan, start) = (&self.logs.plan, self.logs.memory.shape.table_at(table));
        let end_of = |rows: usize| {
            start + (rows * plan.grid.columns * size_of::<Bucket>()).next_multiple_of(plan.page)
        };
        end_of(rows.start)..end_of(rows.end)
    }

    pub(super) fn bytes_of(&self, rows: Range<usize>) -> usize {
        self.pages_of(0, rows).len() * self.logs.plan.grid.tables
    }

    /// Charges for the index of a store that is being recovered. One that was full had a higher load
    /// than another seed allows, so it may take an eighth more than the budget.
    pub(super) fn overdraw(&self, bytes: usize) -> Result<()> {
        let (dram, keys) = (&self.logs.dram, self.total(Count::Keys));
        if dram.used() + bytes as u64 > dram.limit() + self.logs.plan.budget / 8 {
            let needed = (self.logs.plan.budget - dram.limit() + dram.used() + bytes as u64)
                .div_ceil(1 << 20);
            let message = format!(
                "the index of {keys} keys does not fit; raise --memory to {needed} MiB or more"
            );
            return Err(Error::new(ErrorKind::Full, message));
        }
        dram.overdraw(bytes as u64);
        Ok(())
    }

    /// Makes rows resident that the caller has charged, and lets partitions use them.
    pub(super) fn add_rows(&self, rows: Range<usize>) -> Result<()> {
        self.logs.make_resident_fit();
        for table in 0..self.logs.plan.grid.tables {
            // From the start of the last huge page, which may be complete now.
            let Range { start, end } = self.pages_of(table, rows.clone());
            if let Err(cause) =
                self.logs.memory.index().commit(start & !(nibble_layout::HUGE_PAGE - 1)..end)
            {
                self.drop_rows(rows);
                return Err(Error::os("grow the index", cause));
            }
        }
        self.growth.charged.store(rows.end, Release);
        self.growth.rows.store(rows.end, Release);
        self.settle_stranded();
        Ok(())
    }

    /// Gives back the last rows that are charged.
    pub(super) fn drop_rows(&self, rows: Range<usize>) {
        self.growth.stranded.fetch_add(self.bytes_of(rows.clone()), Relaxed);
        self.growth.charged.store(rows.start, Release);
        self.release_beyond_rows();
    }

    /// How much is resident beyond the last row.
    fn stray_bytes(&self) -> usize {
        let directory =
            self.logs.memory.shape.directory_end().next_multiple_of(self.logs.plan.page);
        (self.logs.memory.index().resident() as usize)
            .saturating_sub(self.index_bytes() + directory)
    }

    fn release_beyond_rows(&self) {
        let (memory, rows) = (&self.logs.memory, 0..self.growth.charged.load(Acquire));
        for table in 0..self.logs.plan.grid.tables {
            memory
                .index()
                .release(self.pages_of(table, rows.clone()).end..memory.shape.table_at(table + 1));
        }
        self.settle_stranded();
    }

    /// Returns to the budget what is no longer stranded. The caller holds `resizing`.
    fn settle_stranded(&self) {
        let freed = self.growth.stranded.load(Relaxed).saturating_sub(self.stray_bytes());
        self.logs.dram.release(freed as u64);
        self.growth.stranded.fetch_sub(freed, Release);
    }

    /// Tries again to give back what is stranded. Returns whether the budget has gained by it.
    pub(in crate::store) fn drop_stranded(&self) -> bool {
        let stranded = || self.growth.stranded.load(Relaxed);
        let before = stranded();
        before > 0
            && (0..OFFERS).any(|nth| {
                if nth > 0 {
                    std::thread::sleep(PAUSE);
                }
                let _resizing = self.resizing();
                self.release_beyond_rows();
                stranded() < before
            })
    }

    /// Gives back the pages beyond the last row: stranded ones, and those that stale readers have
    /// brought into being.
    pub(in crate::store) fn drop_stray_rows(&self) {
        let _resizing = self.resizing();
        if self.stray_bytes() > 0 {
            self.release_beyond_rows();
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Options, Store};
    use nix::fcntl::{SpliceFFlags, vmsplice};
    use std::os::fd::OwnedFd;

    fn open(memory: u64) -> Store {
        Store::open(Options::new().memory(memory).tuning("topology=numa:1 pu:1".parse().unwrap()))
            .unwrap()
    }

    /// Grows the index and shrinks it again, while a pipe refers to its first page. That is what a
    /// reader's fault does for a moment.
    fn strand_a_page(store: &Store) -> (OwnedFd, OwnedFd) {
        store.put_many((0..600_000u32).map(|nth| (nth.to_le_bytes(), ""))).unwrap();
        let (pipe, memory) = (nix::unistd::pipe().unwrap(), &store.engine.logs.memory);
        let table = memory.shape.table_at(0);
        // SAFETY: the byte is mapped, nothing writes the store meanwhile, and no one reads the pipe.
        unsafe {
            let byte = std::io::IoSlice::new(&memory.index().memory().as_ref()[table..=table]);
            vmsplice(&pipe.1, &[byte], SpliceFFlags::empty()).unwrap();
        }
        store.clear().unwrap();
        store.engine.shrink_index(false);
        pipe
    }

    #[test]
    fn a_writer_is_not_refused_for_pages_that_the_index_has_yet_to_give_back() {
        let (store, value) = (open(32 << 20), vec![1; 30 << 20]);
        drop(strand_a_page(&store));
        store.put("large", value).unwrap();
    }

    #[test]
    fn a_huge_page_that_the_kernel_cannot_split_stays_charged() {
        let store = open(128 << 20);
        let (engine, logs) = (&store.engine, &store.engine.logs);
        // The budget less the log, whose compactor is at work too.
        let charged = || {
            logs.budget.settle();
            let read = || logs.budget.used().saturating_sub(logs.used_on(nibble_numa::SocketId(0)));
            (0..20).map(|_| (read(), std::thread::yield_now()).0).min().unwrap()
        };
        let (pipe, index) = (strand_a_page(&store), logs.memory.index());
        assert!(engine.index_bytes() < 1 << 20 && index.resident() < charged() + (600 << 10));

        drop(pipe);
        engine.drop_stray_rows();
        assert!(index.resident() < 1 << 20 && charged() < 1 << 20);
    }
}
