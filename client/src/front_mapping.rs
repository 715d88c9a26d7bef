//! Maps the front cache of a node of a cluster into this process.

use crate::handshake::AcceptedSocket;
use crate::mapping::{Mapping, READ, WRITE};
use nibble_layout::error::Result;
use nibble_layout::front_table::FrontTable;
use nibble_layout::wire::handshake::Role;

pub(crate) struct FrontMapping {
    pub table: FrontTable,
    table_pages: Mapping,
    count_pages: Mapping,
}

impl FrontMapping {
    /// Returns `None` if the daemon has no front cache that this release can read.
    pub fn new(accepted: &AcceptedSocket) -> Result<Option<Self>> {
        let map = |role, protection| {
            accepted
                .parts(role)
                .next()
                .map(|(part, file)| Mapping::of(file, 0, part.len, protection))
                .transpose()
        };
        let pages = map(Role::FRONT_TABLE, READ)?.zip(map(Role::FRONT_COUNTS, WRITE)?);
        Ok(pages.and_then(|(table_pages, count_pages)| {
            // SAFETY: `Self` keeps both mappings, and that of the counts is always writable.
            let table = unsafe { FrontTable::new(table_pages.all(), count_pages.all()) }?;
            Some(Self { table, table_pages, count_pages })
        }))
    }

    /// Releases the memory of a daemon that has ended.
    pub fn map_zeroes(&self) -> Result<()> {
        self.table_pages.map_zeroes(0..self.table_pages.all().len(), READ)?;
        self.count_pages.map_zeroes(0..self.count_pages.all().len(), WRITE)
    }
}
