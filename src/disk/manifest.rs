//! The manifest: the one file that says which others count. It is replaced whole, by a rename.

use super::file::{Name, Place};
use super::folder::Mode;
use super::frame::{bytes_of, words_of};
use super::rank::Rank;
use super::slice::Label;
use nibble_layout::commit::{Commit, CommitStatus};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::HashKind;
use std::collections::BTreeMap;

const MAGIC: u64 = u64::from_le_bytes(*b"NIBBLEDD");
/// The version of all files of the directory.
const VERSION: u64 = 1;
/// No manifest is longer.
const MAX_LEN: u64 = 64 << 20;
/// The fate of commits is known for this many starts that made any.
const MAX_HISTORY: usize = 1024;
/// Beyond the last durable commit, clients may have been told of one that is being written and of
/// one that is open. Each flush may have skipped a number before those.
const IN_FLIGHT: u64 = 1 << 16;

/// What is chosen when a directory is made, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub salt: u64,
    /// The hash by which runs are ordered. The index has the same.
    pub hash: HashKind,
    pub seed: [u64; 2],
}

/// An edition, as it is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Outline {
    pub first_log: u64,
    pub newest: Commit,
    /// For each run, the newest first: where it starts to count, and its slices.
    pub runs: Vec<(Rank, Vec<Label>)>,
}

/// A log, and how much of it is known to be durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extent {
    pub number: u64,
    pub len: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Manifest {
    pub identity: Identity,
    pub next_file: u64,
    /// The first commit number of this start, and the last commit of the logs.
    pub first: Commit,
    pub last: Commit,
    /// The commits that survived each earlier start, from the first to the last.
    pub history: Vec<[Commit; 2]>,
    /// Nothing is known of commits below this.
    pub forgotten: Commit,
    pub logs: Vec<Extent>,
    /// Whether more commits may follow in the last log.
    pub is_open: bool,
    pub current: Outline,
    /// Earlier editions whose files are kept, the oldest first, each with its time in milliseconds.
    pub anchors: Vec<(u64, Outline)>,
}

fn list<T>(
    words: &mut dyn Iterator<Item = u64>,
    item: impl Fn(&mut dyn Iterator<Item = u64>) -> Option<T>,
) -> Option<Vec<T>> {
    (0..words.next()?).map(|_| item(words)).collect()
}

impl Outline {
    fn encode(&self, words: &mut Vec<u64>) {
        words.extend([self.first_log, self.newest.into(), self.runs.len() as u64]);
        for (from, labels) in &self.runs {
            words.extend([from.0, labels.len() as u64]);
            words.extend(labels.iter().flat_map(|label| [label.number, label.data, label.len]));
        }
    }

    fn decode(words: &mut dyn Iterator<Item = u64>) -> Option<Self> {
        let label = |words: &mut dyn Iterator<Item = u64>| {
            Some(Label { number: words.next()?, data: words.next()?, len: words.next()? })
        };
        let (first_log, newest) = (words.next()?, words.next()?.into());
        Some(Self {
            first_log,
            newest,
            runs: list(words, |words| Some((Rank(words.next()?), list(words, label)?)))?,
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.runs.iter().flat_map(|(_, labels)| labels).copied()
    }
}

impl Manifest {
    pub fn new(identity: Identity) -> Self {
        let (first, last, history, forgotten, logs, is_open, current, anchors) = Default::default();
        Self {
            identity,
            next_file: 1,
            first,
            last,
            history,
            forgotten,
            logs,
            is_open,
            current,
            anchors,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let Identity { salt, hash, seed } = self.identity;
        let mut words = vec![MAGIC, VERSION, salt, hash as u64, seed[0], seed[1], self.next_file];
        words.extend([self.first, self.last, self.forgotten].map(u64::from));
        words.push(self.history.len() as u64);
        words.extend(self.history.as_flattened().iter().copied().map(u64::from));
        words.extend([self.is_open.into(), self.logs.len() as u64]);
        words.extend(self.logs.iter().flat_map(|log| [log.number, log.len]));
        self.current.encode(&mut words);
        words.push(self.anchors.len() as u64);
        for (time, outline) in &self.anchors {
            words.push(*time);
            outline.encode(&mut words);
        }
        words.push(crc32fast::hash(&bytes_of(&words)).into());
        bytes_of(&words)
    }

    pub fn decode(bytes: &[u8], place: &Place) -> Result<Self> {
        let damaged = |why| place.damaged(Name::Manifest, format_args!("is damaged: {why}"));
        let is_sound = |(body, check): &(&[u8], &[u8; 8])| {
            u64::from(crc32fast::hash(body)) == u64::from_le_bytes(**check)
        };
        let (body, _) = bytes
            .split_last_chunk()
            .filter(is_sound)
            .ok_or_else(|| damaged("its checksum is wrong"))?;
        let mut words = words_of(body);
        match [words.next(), words.next()] {
            [Some(MAGIC), Some(VERSION)] => {
                Self::parse(&mut words).ok_or_else(|| damaged("it is malformed"))
            }
            [Some(MAGIC), Some(version)] => {
                let message = format!(
                    "{:?} has format {version}, and this release reads format {VERSION}; upgrade it",
                    place.path()
                );
                Err(Error::new(ErrorKind::Unsupported, message))
            }
            _ => Err(damaged("it is not a manifest")),
        }
    }

    fn parse(words: &mut dyn Iterator<Item = u64>) -> Option<Self> {
        let (salt, kind, seed) = (words.next()?, words.next()?, [words.next()?, words.next()?]);
        let hash =
            [HashKind::Fast, HashKind::Sip].into_iter().find(|known| *known as u64 == kind)?;
        Some(Self {
            identity: Identity { salt, hash, seed },
            next_file: words.next()?,
            first: words.next()?.into(),
            last: words.next()?.into(),
            forgotten: words.next()?.into(),
            history: list(words, |words| Some([words.next()?.into(), words.next()?.into()]))?,
            is_open: words.next()? != 0,
            logs: list(words, |words| Some(Extent { number: words.next()?, len: words.next()? }))?,
            current: Outline::decode(words)?,
            anchors: list(words, |words| Some((words.next()?, Outline::decode(words)?)))?,
        })
    }

    /// Reads the manifest of `place`, and gives that its salt.
    pub fn read(place: &mut Place) -> Result<Self> {
        let file = place.open(Name::Manifest, Mode::Read)?;
        let mut bytes = vec![0; file.size()?.min(MAX_LEN) as usize];
        file.read(&mut bytes, 0)?;
        Self::decode(&bytes, place).inspect(|manifest| place.salt = manifest.identity.salt)
    }

    /// Makes it durable under another name, and so too the names of the files that it lists.
    pub fn prepare(&self, place: &Place) -> Result<()> {
        let file = place.open(Name::NextManifest, Mode::Create)?;
        file.write(&self.encode(), 0)?;
        file.sync()?;
        place.sync()
    }

    /// Has the prepared manifest count. After a failure, either may be the one that a crash leaves.
    pub fn publish(place: &Place) -> Result<()> {
        place.rename(Name::NextManifest, Name::Manifest)?;
        place.sync()
    }

    pub fn write(&self, place: &Place) -> Result<()> {
        self.prepare(place).and_then(|()| Self::publish(place))
    }

    pub fn outlines(&self) -> impl DoubleEndedIterator<Item = &Outline> {
        self.anchors.iter().map(|(_, outline)| outline).chain([&self.current])
    }

    /// The logs that `outline` needs.
    pub fn logs_of(&self, outline: &Outline) -> &[Extent] {
        &self.logs[self.logs.partition_point(|log| log.number < outline.first_log)..]
    }

    /// Drops the logs that no edition needs.
    pub fn prune(&mut self) {
        let oldest = self.outlines().map(|outline| outline.first_log).min().unwrap_or(0);
        let open = self.logs.last().filter(|_| self.is_open).map(|log| log.number);
        self.logs.retain(|log| log.number >= oldest && (log.len > 0 || Some(log.number) == open));
        self.is_open &= !self.logs.is_empty();
    }

    /// All logs and slices, with their lengths.
    pub fn files(&self) -> BTreeMap<Name, u64> {
        let slices = self
            .outlines()
            .flat_map(Outline::labels)
            .map(|label| (Name::Slice(label.number), label.len));
        self.logs.iter().map(|log| (Name::Log(log.number), log.len)).chain(slices).collect()
    }

    /// Closes the books of the last start, and picks numbers for the next that none has had. The
    /// clock sets them apart from those of any copy of the directory.
    pub fn start_anew(&mut self) {
        if self.last >= self.first && self.last != Commit::NONE {
            self.history.push([self.first, self.last]);
        }
        if self.history.len() > MAX_HISTORY {
            self.history.remove(0);
            self.forgotten = self.history[0][0];
        }
        let micros = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.first = micros.max(u64::from(self.first.max(self.last)) + IN_FLIGHT + 1).into();
        self.is_open = false;
    }

    /// What became of a commit of an earlier start.
    pub fn fate_of(&self, commit: Commit) -> CommitStatus {
        match self.history.iter().any(|&[first, last]| (first..=last).contains(&commit)) {
            true => CommitStatus::Durable,
            false if commit < self.forgotten => CommitStatus::Unknown,
            false => CommitStatus::Lost,
        }
    }
}
