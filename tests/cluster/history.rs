//! Records what clients do and are told, and checks that against what a cluster has kept.
//!
//! Each client writes a series of new keys, which fall on all shards, and some of which depend on a key of
//! another client that it has read. It also reads and writes a few shared registers.

use crate::support::values::{seed_of, value};
use nibble_client::{Client, Commit, Error, ErrorKind};
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// The phase that ends the clients.
pub const END: u64 = u64::MAX;
const REGISTERS: u64 = 6;

/// A write of the series: the client's number in the high half, and its step in the low one.
pub type Id = u64;

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// A write that has completed, perhaps after a read of another.
    Written {
        id: Id,
        commit: Commit,
        read: Option<Id>,
    },
    /// A write that has surely not happened.
    Refused(Id),
    Synced,
    /// The client has been told of a rollback.
    Lost,
}

/// An operation on a register. Each phase has registers of its own.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub phase: u64,
    register: u64,
    pub is_write: bool,
    pub value: Option<u64>,
}

#[derive(Clone)]
pub struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Access;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        history.iter().for_each(|it| {
            parts.entry((it.op.phase, it.op.register)).or_default().push(it.clone())
        });
        parts.into_values().collect()
    }

    fn init() -> Option<u64> {
        None
    }

    fn step(&held: &Option<u64>, access: &Access) -> (bool, Option<u64>) {
        (access.is_write || access.value == held, access.value)
    }
}

/// What the clients and the operator share.
pub struct Board {
    pub phase: AtomicU64,
    began: Instant,
    /// For each client, the phase that it is in, and its last write.
    pub clients: Vec<[AtomicU64; 2]>,
}

#[derive(Default)]
pub struct History {
    pub events: Vec<Event>,
    pub accesses: Vec<Operation<Register>>,
}

pub fn key_of(id: Id) -> String {
    format!("series:{id}")
}

impl Board {
    pub fn new(clients: usize) -> Self {
        Self {
            phase: 0.into(),
            began: Instant::now(),
            clients: (0..clients).map(|_| Default::default()).collect(),
        }
    }

    fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    /// Works as the client with this number until the phase is [`END`], and ends with a `sync`.
    pub fn record(&self, client: &Client, number: usize) -> History {
        let (mut history, mut random) =
            (History::default(), SmallRng::seed_from_u64(number as u64));
        for id in (1..1 << 22).map(|step| (number as u64) << 32 | step) {
            let phase = self.phase.load(SeqCst);
            self.clients[number][0].store(phase, SeqCst);
            let done = match random.random_range(0..100) {
                _ if phase == END => history.sync(client),
                0 => history.sync(client),
                1..50 => self.access(
                    client,
                    &mut history,
                    Access {
                        phase,
                        register: random.random_range(0..REGISTERS),
                        is_write: random.random(),
                        value: Some(id),
                    },
                ),
                _ => {
                    let other =
                        self.clients[random.random_range(0..self.clients.len())][1].load(SeqCst);
                    history
                        .write(client, id, other)
                        .inspect(|()| self.clients[number][1].store(id, SeqCst))
                }
            };
            match done {
                Ok(()) if phase == END => return history,
                Ok(()) => std::thread::sleep(Duration::from_millis(1)),
                Err(error) if error.kind() == ErrorKind::Lost => history.events.push(Event::Lost),
                Err(error) => {
                    let expected = [
                        ErrorKind::Unavailable,
                        ErrorKind::Disconnected,
                        ErrorKind::TimedOut,
                        ErrorKind::Full,
                    ];
                    assert!(expected.contains(&error.kind()), "{error:?}");
                    std::thread::sleep(Duration::from_millis(10));
                }
            }
        }
        panic!("the client was never told to end");
    }

    fn access(&self, client: &Client, history: &mut History, mut op: Access) -> Result<(), Error> {
        let (key, call_time) = (format!("register:{}:{}", op.phase, op.register), self.now());
        let done = match op.value.filter(|_| op.is_write) {
            Some(seed) => client.put(key, value(seed, 100)),
            None => client.get(key).map(|found| op.value = found.map(|bytes| seed_of(&bytes))),
        };
        // A write with an unknown outcome may take effect at any later time.
        let return_time = match &done {
            Ok(()) => self.now(),
            Err(error) if op.is_write && error.outcome_unknown() => i64::MAX,
            Err(_) => return done,
        };
        history.accesses.push(Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        });
        done
    }
}

impl History {
    fn sync(&mut self, client: &Client) -> Result<(), Error> {
        client.sync().map(|_| self.events.push(Event::Synced))
    }

    fn write(&mut self, client: &Client, id: Id, other: Id) -> Result<(), Error> {
        let read = client.get(key_of(other)).ok().flatten().map(|bytes| seed_of(&bytes));
        let written = client.put(key_of(id), value(id, 8 + id as usize % 500));
        match &written {
            Ok(()) => self.events.push(Event::Written { id, commit: client.last_commit(), read }),
            Err(error) if !error.outcome_unknown() => self.events.push(Event::Refused(id)),
            Err(_) => {}
        }
        written
    }

    /// Checks the guarantee, given the writes that have been `kept`. Returns how many were lost.
    pub fn check_prefixes(&self, kept: &BTreeSet<Id>) -> Result<usize, String> {
        let (mut first_lost, mut lost) = (None, 0);
        for &event in &self.events {
            match (event, first_lost) {
                (Event::Written { id, .. }, _) if !kept.contains(&id) => {
                    (first_lost, lost) = (first_lost.or(Some(id)), lost + 1)
                }
                (Event::Written { id, .. }, Some(earlier)) => {
                    return Err(format!("{id:x} was kept, and {earlier:x} before it was lost"));
                }
                (Event::Written { id, read: Some(read), .. }, _) if !kept.contains(&read) => {
                    return Err(format!(
                        "{id:x} was kept, and {read:x}, which its client had read, was lost"
                    ));
                }
                (Event::Refused(id), _) if kept.contains(&id) => {
                    return Err(format!("{id:x} was refused, and kept"));
                }
                (Event::Synced, Some(earlier)) => {
                    return Err(format!("{earlier:x} was called durable, and lost"));
                }
                (Event::Lost, _) => first_lost = None,
                _ => {}
            }
        }
        Ok(lost)
    }
}

/// Whether the accesses of these phases are linearizable, and how many there are.
pub fn check_registers(histories: &[History], phases: &BTreeSet<u64>) -> (bool, usize) {
    let all = histories.iter().flat_map(|history| &history.accesses);
    let accesses = Vec::from_iter(all.filter(|it| phases.contains(&it.op.phase)).cloned());
    (check_operations(&accesses), accesses.len())
}
