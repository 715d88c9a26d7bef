//! The bytes of a [`Message`] and of a [`History`].
//!
//! Fields are in the order of their declaration. Integers are little-endian, a flag is one byte,
//! and a time is a `u64` of nanoseconds.

use crate::history::{History, Rollback};
use crate::id::{ClusterId, Incarnation, MoveId, NodeId, ShardId, Term};
use crate::message::{Grant, Message, Report};
use crate::number::{CommitNumber, WorldLine};
use std::time::Duration;

const REPORT: u8 = 1;
const CLOSE: u8 = 2;
const AWAIT: u8 = 3;
const PROBE: u8 = 4;
const OPEN: u8 = 5;
const HEARTBEAT: u8 = 6;
const GRANT: u8 = 7;
const IMPORTED: u8 = 8;

impl Message {
    /// Appends a byte for the message's kind, and then its fields.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut out = Writer(out);
        match *self {
            Self::Report(Report { shard, term, durable, closed }) => {
                out.u8(REPORT).u32(shard.0).u64(term.0).u64(durable.0).u64(closed.0)
            }
            Self::Close(commit) => out.u8(CLOSE).u64(commit.0),
            Self::Await(commit) => out.u8(AWAIT).u64(commit.0),
            Self::Probe(incarnation) => out.u8(PROBE).u64(incarnation.0),
            Self::Open { asked_by, shard, open } => {
                out.u8(OPEN).u64(asked_by.0).u32(shard.0).u64(open.0)
            }
            Self::Heartbeat { term, sent_at } => out.u8(HEARTBEAT).u64(term.0).time(sent_at),
            Self::Grant(Grant { term, sent_at, stored, leaving }) => {
                out.u8(GRANT).u64(term.0).time(sent_at).u64(stored.0).u8(leaving.into())
            }
            Self::Imported { id, commit } => out.u8(IMPORTED).u64(id.0).u64(commit.0),
        };
    }

    /// `None` unless `bytes` is exactly one message.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Reader(bytes);
        let message = match input.u8()? {
            REPORT => Self::Report(Report {
                shard: ShardId(input.u32()?),
                term: Term(input.u64()?),
                durable: input.commit()?,
                closed: input.commit()?,
            }),
            CLOSE => Self::Close(input.commit()?),
            AWAIT => Self::Await(input.commit()?),
            PROBE => Self::Probe(Incarnation(input.u64()?)),
            OPEN => Self::Open {
                asked_by: Incarnation(input.u64()?),
                shard: ShardId(input.u32()?),
                open: input.commit()?,
            },
            HEARTBEAT => Self::Heartbeat { term: Term(input.u64()?), sent_at: input.time()? },
            GRANT => Self::Grant(Grant {
                term: Term(input.u64()?),
                sent_at: input.time()?,
                stored: input.commit()?,
                leaving: input.flag()?,
            }),
            IMPORTED => Self::Imported { id: MoveId(input.u64()?), commit: input.commit()? },
            _ => return None,
        };
        input.0.is_empty().then_some(message)
    }
}

impl History {
    /// Appends its fields, with a `u32` count before the rollbacks. It adds no version or checksum.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.cluster.0.to_le_bytes());
        let mut out = Writer(out);
        out.u32(self.node.0).u32(self.world_line.0).u32(self.rollbacks.len() as u32);
        for rollback in &self.rollbacks {
            out.u64(rollback.survived.0).u32(rollback.resumed_in.0).u8(rollback.exact.into());
        }
    }

    /// `None` unless `bytes` is exactly one history.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Reader(bytes);
        let cluster = ClusterId(u128::from_le_bytes(input.take()?));
        let (node, world_line) = (NodeId(input.u32()?), input.world_line()?);
        let count = input.u32()?;
        let rollback = |_| {
            let (survived, resumed_in) = (input.commit()?, input.world_line()?);
            Some(Rollback { survived, resumed_in, exact: input.flag()? })
        };
        let rollbacks = (0..count).map(rollback).collect::<Option<_>>()?;
        input.0.is_empty().then_some(Self { cluster, node, world_line, rollbacks })
    }
}

struct Writer<'a>(&'a mut Vec<u8>);

impl Writer<'_> {
    fn u8(&mut self, value: u8) -> &mut Self {
        self.0.push(value);
        self
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.0.extend(value.to_le_bytes());
        self
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.0.extend(value.to_le_bytes());
        self
    }

    fn time(&mut self, time: Duration) -> &mut Self {
        self.u64(time.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    fn u8(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    fn time(&mut self) -> Option<Duration> {
        self.u64().map(Duration::from_nanos)
    }

    fn commit(&mut self) -> Option<CommitNumber> {
        self.u64().map(CommitNumber).filter(|commit| commit.world_line() <= WorldLine::LAST)
    }

    fn world_line(&mut self) -> Option<WorldLine> {
        self.u32().map(WorldLine).filter(|&world_line| world_line <= WorldLine::LAST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fmt::Debug;

    fn check_exact<T: PartialEq + Debug>(value: T, bytes: &[u8], decode: fn(&[u8]) -> Option<T>) {
        assert_eq!(decode(bytes), Some(value));
        for length in 0..bytes.len() {
            assert_eq!(decode(&bytes[..length]), None);
        }
        assert_eq!(decode(&[bytes, &[0]].concat()), None);
    }

    #[test]
    fn a_message_is_read_back_only_from_exactly_its_bytes() {
        let (shard, term, sent_at) = (ShardId(u32::MAX), Term(2), Duration::new(3, 4));
        let (low, high) = (CommitNumber(5), CommitNumber(i64::MAX as u64));
        for message in [
            Message::Report(Report { shard, term, durable: low, closed: high }),
            Message::Close(high),
            Message::Await(low),
            Message::Probe(Incarnation(u64::MAX)),
            Message::Open { asked_by: Incarnation(6), shard, open: high },
            Message::Heartbeat { term, sent_at },
            Message::Grant(Grant { term, sent_at, stored: low, leaving: false }),
            Message::Grant(Grant { term, sent_at, stored: high, leaving: true }),
            Message::Imported { id: MoveId(7), commit: low },
        ] {
            let mut bytes = Vec::new();
            message.encode(&mut bytes);
            check_exact(message, &bytes, Message::decode);
        }
    }

    #[test]
    fn a_message_is_appended_as_its_kind_and_little_endian_fields() {
        let mut bytes = vec![0xff];
        Message::Close(CommitNumber(0x0304)).encode(&mut bytes);
        assert_eq!(bytes, [0xff, 2, 4, 3, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn a_message_with_an_impossible_kind_flag_or_commit_is_refused() {
        assert_eq!(Message::decode(&[0; 9]), None);
        assert_eq!(Message::decode(&[9; 9]), None);
        assert_eq!(Message::decode(&[&[GRANT][..], &[0; 24], &[2]].concat()), None);
        assert_eq!(Message::decode(&[&[CLOSE][..], &[0xff; 8]].concat()), None);
    }

    #[test]
    fn a_history_is_read_back_only_from_exactly_its_bytes() {
        let mut history = History::new(ClusterId(u128::MAX - 1), NodeId(2), WorldLine(3));
        history.record(Some(WorldLine(3).base().next()), WorldLine(4));
        for history in [History::new(ClusterId(1), NodeId(0), WorldLine(0)), history] {
            let mut bytes = Vec::new();
            history.encode(&mut bytes);
            assert_eq!(bytes.len(), 28 + 13 * history.rollbacks.len());
            check_exact(history, &bytes, History::decode);
            // The world-line, and then the count of rollbacks.
            for field in [20..24, 24..28] {
                let mut damaged = bytes.clone();
                damaged[field].fill(0xff);
                assert_eq!(History::decode(&damaged), None);
            }
        }
    }
}
