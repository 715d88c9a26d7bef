//! The witness says how far the last log is durable. Without it, a log that is damaged or cut short
//! would look like one that a crash has torn.
//!
//! It is written after each commit and synced seldom. It lies within one sector, so a crash leaves
//! one of its versions, and each is true.

use super::file::{File, Name, Place};
use super::folder::Mode;
use super::frame::{bytes_of, words_of};
use super::manifest::Extent;
use nibble_layout::commit::Commit;
use nibble_layout::error::Result;
use std::sync::Arc;

pub(super) struct Witness(pub Arc<File>);

impl Witness {
    /// One that knows of no commit.
    pub fn create(place: &Place) -> Result<()> {
        let witness = Self(place.open(Name::Witness, Mode::Create)?);
        witness.write(Extent::default(), Commit::NONE)?;
        witness.0.sync()
    }

    pub fn write(&self, log: Extent, last: Commit) -> Result<()> {
        let fields = bytes_of(&[log.number, log.len, last.into()]);
        self.0.write(&[&fields[..], &bytes_of(&[self.0.check(0, &fields).into()])].concat(), 0)
    }

    pub fn read(place: &Place) -> Result<(Extent, Commit)> {
        let (file, mut bytes) = (place.open(Name::Witness, Mode::Read)?, [0; 40]);
        let len = file.read(&mut bytes, 0)?;
        match Vec::from_iter(words_of(&bytes[..len]))[..] {
            [number, len, last, check] if check == u64::from(file.check(0, &bytes[..24])) => {
                Ok((Extent { number, len }, last.into()))
            }
            _ => Err(file.damaged("is damaged: its checksum is wrong")),
        }
    }
}
