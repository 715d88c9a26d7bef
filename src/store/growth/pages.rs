//! The pages behind the index's rows: making them resident, and keeping the budget true to them.

use crate::store::Engine;
use crate::store::counters::Count;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::index::Bucket;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

impl Engine {
    pub(in crate::store) fn index_bytes(&self) -> usize {
        self.bytes_of(0..self.growth.charged.load(Acquire))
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

    /// Gives back rows that are charged and no longer count as such.
    pub(super) fn drop_rows(&self, rows: Range<usize>) {
        self.growth.stranded.fetch_add(self.bytes_of(rows), Relaxed);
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
        self.growth.stranded.fetch_sub(freed, Relaxed);
        self.logs.dram.release(freed as u64);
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

    #[test]
    fn a_huge_page_that_the_kernel_cannot_split_stays_charged() {
        let options =
            Options::new().memory(128 << 20).tuning("topology=numa:1 pu:1".parse().unwrap());
        let store = Store::open(options).unwrap();
        let (engine, logs) = (&store.engine, &store.engine.logs);
        // The budget less the log, whose compactor is at work too.
        let charged = || {
            logs.budget.settle();
            let read = || logs.budget.used().saturating_sub(logs.used_on(nibble_numa::SocketId(0)));
            (0..20).map(|_| (read(), std::thread::yield_now()).0).min().unwrap()
        };
        store.put_many((0..600_000u32).map(|nth| (nth.to_le_bytes(), ""))).unwrap();

        // A pipe refers to the page as a reader's fault does, and for as long as we like.
        let (pipe, index) = (nix::unistd::pipe().unwrap(), logs.memory.index());
        let table = logs.memory.shape.table_at(0);
        // SAFETY: the byte is mapped, nothing writes the store meanwhile, and no one reads the pipe.
        unsafe {
            let byte = std::io::IoSlice::new(&index.memory().as_ref()[table..=table]);
            vmsplice(&pipe.1, &[byte], SpliceFFlags::empty()).unwrap();
        }
        store.clear().unwrap();
        engine.shrink_index(false);
        assert!(engine.index_bytes() < 1 << 20 && index.resident() < charged() + (600 << 10));

        drop(pipe);
        engine.drop_stray_rows();
        assert!(index.resident() < 1 << 20 && charged() < 1 << 20);
    }
}
