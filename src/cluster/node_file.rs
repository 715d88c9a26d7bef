//! Stores a node's identity and its rollback history, in the file `node` of its data directory.
//!
//! ```text
//! | "NIBBLEND" | version u32 | the directory's salt u64 | node u32 | incarnation u64 |
//! | length u32 | cluster name | length u32 | history, or nothing | CRC-32 u32 |
//! ```

use nibble_dpr::{History, Incarnation, NodeId};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::wire::{Reader, put_counted};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

const MAGIC: [u8; 8] = *b"NIBBLEND";
const VERSION: u32 = 1;
const NAME: &str = "node";
const NEXT_NAME: &str = "node.new";
const MAX_LEN: u64 = 1 << 20;

pub(super) struct NodeFile {
    folder: PathBuf,
    salt: u64,
    cluster: String,
    pub id: NodeId,
    pub incarnation: Incarnation,
    pub history: Option<History>,
}

impl NodeFile {
    /// Reads or creates the file, and stores a new incarnation. The directory has `salt`, and
    /// `has_commits` unless it is new.
    pub fn open(folder: &Path, (salt, has_commits): (u64, bool), cluster: &str) -> Result<Self> {
        let (path, mut bytes) = (folder.join(NAME), Vec::new());
        let refusal = |kind, why: String| {
            Err(Error::new(kind, format!("{folder:?} {why}; nothing has been deleted")))
        };
        let mut file =
            match File::open(&path).and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes)) {
                Ok(_) => Self::decode(folder, &bytes)?,
                Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                    return Err(Error::os(format!("read {path:?}"), cause));
                }
                Err(_) if has_commits => {
                    return refusal(ErrorKind::Damaged, format!("has lost its file {NAME:?}"));
                }
                Err(_) => Self {
                    folder: folder.into(),
                    salt,
                    cluster: cluster.into(),
                    id: NodeId(rand::random()),
                    incarnation: Incarnation(0),
                    history: None,
                },
            };
        if file.history.is_some() && file.cluster != cluster {
            return refusal(
                ErrorKind::InvalidInput,
                format!("belongs to the cluster {:?}, not to {cluster:?}", file.cluster),
            );
        } else if file.history.is_some() && file.salt != salt {
            return refusal(
                ErrorKind::Damaged,
                "has lost the data files of its node; empty it, and add it as a new node".into(),
            );
        }
        (file.salt, file.cluster) = (salt, cluster.into());
        file.incarnation.0 += 1;
        file.save().map(|()| file)
    }

    fn encode(&self) -> Vec<u8> {
        let (mut out, mut history) = (MAGIC.to_vec(), Vec::new());
        out.extend(VERSION.to_le_bytes());
        out.extend(self.salt.to_le_bytes());
        out.extend(self.id.0.to_le_bytes());
        out.extend(self.incarnation.0.to_le_bytes());
        put_counted(&mut out, self.cluster.as_bytes());
        self.history.iter().for_each(|it| it.encode(&mut history));
        put_counted(&mut out, &history);
        out.extend(crc32fast::hash(&out).to_le_bytes());
        out
    }

    fn decode(folder: &Path, bytes: &[u8]) -> Result<Self> {
        let path = folder.join(NAME);
        let damaged = || Error::new(ErrorKind::Damaged, format!("{path:?} is damaged"));
        let checked = bytes
            .split_last_chunk()
            .filter(|(body, check)| crc32fast::hash(body).to_le_bytes() == **check);
        let mut reader =
            Reader(checked.and_then(|(body, _)| body.strip_prefix(&MAGIC)).ok_or_else(damaged)?);
        if let Some(version) = reader.u32().filter(|&version| version != VERSION) {
            let message = format!(
                "{path:?} has format {version}, and this release reads format {VERSION}; upgrade it"
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let mut read = || {
            let (salt, id, incarnation) =
                (reader.u64()?, NodeId(reader.u32()?), Incarnation(reader.u64()?));
            let cluster = String::from_utf8(reader.counted()?.into()).ok()?;
            let history = match reader.counted()? {
                [] => None,
                bytes => Some(History::decode(bytes)?),
            };
            Some(Self { folder: folder.into(), salt, cluster, id, incarnation, history })
        };
        read().ok_or_else(damaged)
    }

    /// Replaces the file, durably.
    pub fn save(&self) -> Result<()> {
        let (next, path) = (self.folder.join(NEXT_NAME), self.folder.join(NAME));
        let replace = || {
            let mut file = File::create(&next)?;
            file.write_all(&self.encode())?;
            file.sync_all()?;
            std::fs::rename(&next, &path)?;
            File::open(&self.folder)?.sync_all()
        };
        replace().map_err(|cause| Error::os(format!("write {path:?}"), cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_start_is_a_new_incarnation_and_any_damage_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let (open, path) =
            (|| NodeFile::open(folder.path(), (7, false), "shop"), folder.path().join(NAME));
        let [first, second] = [open().unwrap(), open().unwrap()];
        assert_eq!((first.id, first.incarnation.0 + 1), (second.id, second.incarnation.0));
        let sound = std::fs::read(&path).unwrap();
        for at in 0..sound.len() {
            let mut flipped = sound.clone();
            flipped[at] ^= 1;
            for bytes in [&flipped[..], &sound[..at]] {
                std::fs::write(&path, bytes).unwrap();
                assert_eq!(open().err().map(|error| error.kind()), Some(ErrorKind::Damaged));
                assert_eq!(std::fs::read(&path).unwrap(), bytes);
            }
        }
        let mut newer = sound[..sound.len() - 4].to_vec();
        newer[MAGIC.len()] += 1;
        newer.extend(crc32fast::hash(&newer).to_le_bytes());
        std::fs::write(&path, newer).unwrap();
        assert!(open().err().unwrap().to_string().contains("has format 2"));
    }
}
