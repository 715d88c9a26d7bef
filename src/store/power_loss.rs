//! Crashes the real store at its fences, again while it recovers, and again after that.
//!
//! What returns must be the state after some prefix of the operations. That prefix holds all that
//! were acknowledged, and all that a reader had seen.

use super::{Account, Caller, Key, Progress, Scope, Session, Splice, Stall};
use crate::pool::simulation::{Files, OMIT, Remains, SITES, Simulation, site_name};
use crate::{ErrorKind, Options, Pipeline, Store, Ttl};
use nibble_layout::read::Found;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::SocketId;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// Each key's value, and whether it expires.
type Contents = BTreeMap<u16, (Arc<Vec<u8>>, bool)>;

/// Most operations are on the first keys. The others let a transaction kill more than a journal can.
const KEYS: u16 = 120;
const ALL_KEYS: u16 = 400;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
struct Setup {
    pools: usize,
    segment: usize,
    segments: usize,
    flush: bool,
}

const SETUPS: [Setup; 5] = [
    Setup { pools: 1, segment: 4096, segments: 36, flush: true },
    Setup { pools: 2, segment: 4096, segments: 22, flush: true },
    Setup { pools: 2, segment: 4096, segments: 22, flush: false },
    Setup { pools: 1, segment: 4096, segments: 36, flush: false },
    // Only segments this large hold values that are long enough to be streamed.
    Setup { pools: 1, segment: 65536, segments: 10, flush: true },
];

enum Op {
    Put(Vec<u8>, Option<Duration>),
    Append(Vec<u8>),
    Expire,
    Delete,
}

impl Op {
    fn draw(random: &mut SmallRng, segment: usize) -> Self {
        let longest =
            [40, 40, segment / 8, segment / 8, segment / 8, 3 * segment][random.random_range(0..6)];
        let (len, byte) = (random.random_range(0..longest), random.random::<u8>());
        let bytes = |len| (0..len).map(|nth: usize| byte.wrapping_add((nth % 251) as u8)).collect();
        match random.random_range(0..20) {
            0..9 => Self::Put(bytes(len), None),
            9 => Self::Put(bytes(len), Some(HOUR)),
            10 => Self::Put(bytes(len), Some(Duration::ZERO)),
            11..13 => Self::Append(bytes(len / 4)),
            13 => Self::Expire,
            _ => Self::Delete,
        }
    }

    fn add_to(&self, key: u16, pipeline: &mut Pipeline) {
        match self {
            Self::Put(value, None) => pipeline.put(key.to_le_bytes(), value),
            Self::Put(value, Some(ttl)) => pipeline.put_with_ttl(key.to_le_bytes(), value, *ttl),
            Self::Append(more) => pipeline.append(key.to_le_bytes(), more),
            Self::Expire => pipeline.expire(key.to_le_bytes(), HOUR),
            Self::Delete => pipeline.delete(key.to_le_bytes()),
        };
    }

    fn run_on(&self, key: &mut dyn Key) -> Result<(), Stall> {
        let after = |ttl: Duration| Expiry::after(ttl.as_millis() as u64);
        match self {
            Self::Put(value, ttl) => {
                key.put(value, Meta::expiring(ttl.map_or(Expiry::NEVER, after)))
            }
            Self::Append(bytes) => {
                key.splice(Splice { at: key.len().unwrap_or(0), cut: 0, bytes }).map(drop)
            }
            Self::Expire => key.len().map_or(Ok(()), |_| key.expire(after(HOUR))),
            Self::Delete => key.remove().map(drop),
        }
    }

    fn apply(self, key: u16, contents: &mut Contents) {
        match self {
            Self::Delete | Self::Put(_, Some(Duration::ZERO)) => _ = contents.remove(&key),
            Self::Put(value, ttl) => _ = contents.insert(key, (Arc::new(value), ttl.is_some())),
            Self::Append(more) => {
                Arc::make_mut(&mut contents.entry(key).or_default().0).extend(more)
            }
            Self::Expire => _ = contents.get_mut(&key).map(|held| held.1 = true),
        }
    }
}

struct Crash {
    remains: Remains,
    /// How many operations had been acknowledged and begun, or `None` during recovery.
    operations: Option<(usize, usize)>,
    /// What a reader got for the keys of those in between.
    seen: Vec<(u16, Option<Vec<u8>>)>,
}

/// What the thread at a fence needs to know of the one that writes.
#[derive(Default)]
struct Board {
    engine: Mutex<Option<Weak<super::Engine>>>,
    keys: Mutex<Vec<u16>>,
    acknowledged: AtomicUsize,
    begun: AtomicUsize,
    crashes: Mutex<Vec<Crash>>,
}

impl Board {
    fn witness(&self, crash: &mut dyn FnMut() -> Remains) {
        let (engine, acknowledged) =
            (self.engine.lock().unwrap().clone(), self.acknowledged.load(SeqCst));
        let mut seen = Vec::new();
        if let Some(engine) = engine.as_ref().and_then(Weak::upgrade) {
            for &key in self.keys.lock().unwrap().iter() {
                let mut value = Vec::new();
                let found = engine.image().read(&key.to_le_bytes(), &mut value);
                seen.extend(
                    (found != Found::Busy).then(|| (key, (found == Found::Hit).then_some(value))),
                );
            }
        }
        let (remains, begun) = (crash(), self.begun.load(SeqCst));
        self.crashes.lock().unwrap().push(Crash {
            remains,
            operations: (engine.is_some() || begun > 0).then_some((acknowledged, begun)),
            seen,
        });
    }
}

struct Run {
    setup: Setup,
    folder: tempfile::TempDir,
    random: SmallRng,
    crashes: [usize; 2],
}

impl Run {
    fn options(&self, segments: usize) -> Options {
        let Setup { pools, segment, flush, .. } = self.setup;
        let tuning =
            format!("segment={segment},columns=3,flush={},topology=numa:2 pu:1", u8::from(flush));
        let options = Options::new()
            .memory(4 << 20)
            .pmem_size((segments * segment) as u64)
            .tuning(tuning.parse().unwrap());
        (0..pools)
            .fold(options, |options, nth| options.pmem(self.folder.path().join(nth.to_string())))
    }

    fn path(&self, pool: usize) -> std::path::PathBuf {
        self.folder.path().join(format!("{pool}/pool"))
    }

    /// Opens the store at about the usual size, or at a larger one if its data does not fit in that.
    fn open(&mut self, files: &Files) -> Store {
        let present = files.iter().map(Vec::len).max().unwrap() / self.setup.segment;
        let wanted = if self.random.random_ratio(1, 6) {
            self.setup.segments + self.random.random_range(0..5)
        } else {
            present
        };
        match Store::open(self.options(wanted)) {
            Err(error) if error.kind() == ErrorKind::Full && wanted < present => {
                Store::open(self.options(present))
            }
            opened => opened,
        }
        .unwrap()
    }

    /// Recovers from `remains`, which must give one of `allowed`, and goes on for a while.
    fn live(&mut self, remains: Remains, allowed: &[Contents], depth: usize) {
        let (batches, rate) = [(90, 0.4), (2, 0.012), (0, 0.0)][depth];
        remains
            .visible
            .iter()
            .enumerate()
            .for_each(|(pool, bytes)| std::fs::write(self.path(pool), bytes).unwrap());
        let board = Arc::new(Board::default());
        let witness = {
            let board = board.clone();
            Box::new(move |crash: &mut dyn FnMut() -> Remains| board.witness(crash))
        };
        let store =
            Simulation::around(remains.durable, self.random.random(), rate, witness, || {
                self.open(&remains.visible)
            });

        let found = |key: u16| {
            Some((
                key,
                (
                    Arc::new(store.get(key.to_le_bytes()).unwrap()?),
                    store.ttl(key.to_le_bytes()).unwrap() != Ttl::Forever,
                ),
            ))
        };
        let contents: Contents = (0..ALL_KEYS).filter_map(found).collect();
        let differences = |state: &Contents| {
            let brief = |held: Option<&(Arc<Vec<u8>>, bool)>| {
                held.map(|(value, expires)| (value.len(), *expires))
            };
            let keys = (0..ALL_KEYS).filter(|key| state.get(key) != contents.get(key));
            Vec::from_iter(keys.map(|key| (key, brief(state.get(&key)), brief(contents.get(&key)))))
        };
        let nearest = allowed.iter().map(differences).min_by_key(Vec::len).unwrap();
        assert!(
            nearest.is_empty(),
            "{depth} crash(es) deep, these keys should hold, and do: {nearest:?}"
        );
        let mut states = vec![contents];
        *board.engine.lock().unwrap() = Some(Arc::downgrade(&store.engine));
        for _ in 0..batches {
            match self.random.random_ratio(1, 7) {
                true => self.transact(&store, &board, &mut states),
                false => self.write(&store, &board, &mut states),
            }
        }
        drop(store);

        let crashes = std::mem::take(&mut *board.crashes.lock().unwrap());
        for Crash { remains, operations, seen } in crashes {
            self.crashes[usize::from(operations.is_none())] += 1;
            let Some((acknowledged, begun)) = operations else {
                self.live(remains, allowed, depth + 1);
                continue;
            };
            let first_with = |(key, value): &(u16, Option<Vec<u8>>)| {
                let has_it =
                    |&nth: &usize| states[nth].get(key).map(|held| &*held.0) == value.as_ref();
                (acknowledged..=begun).find(has_it).expect("a reader saw what no one wrote")
            };
            let least = seen.iter().map(first_with).max().unwrap_or(acknowledged);
            self.live(remains, &states[least..=begun], depth + 1);
        }
    }

    /// Runs a transaction, and adds the one state after it.
    fn transact(&mut self, store: &Store, board: &Board, states: &mut Vec<Contents>) {
        let (random, segment) = (&mut self.random, self.setup.segment);
        let mut ops: Vec<_> = (0..[3, 25][random.random_range(0..2)])
            .map(|_| (random.random_range(0..KEYS), Op::draw(random, segment)))
            .collect();
        if random.random_ratio(1, 3) {
            let value = [random.random()];
            ops.extend((KEYS..ALL_KEYS).map(|key| {
                (key, if value[0] < 60 { Op::Delete } else { Op::Put(value.into(), None) })
            }));
        }
        let (clears, names) =
            (random.random_ratio(1, 12), Vec::from_iter(ops.iter().map(|op| op.0.to_le_bytes())));
        *board.keys.lock().unwrap() =
            ops.iter().take(8).map(|op| op.0).chain([0, ALL_KEYS - 1]).collect();
        board.begun.fetch_add(1, SeqCst);
        let scope = Scope {
            keys: &Vec::from_iter(names.iter().map(|name| &name[..])),
            is_whole: clears,
            source: &[],
        };
        let mut caller = Caller::new(Account::new(store.engine.logs.clone(), 0, 1));
        let result = Progress::default().block_on(|_| {
            Session::new(&store.engine, &mut caller).transact(scope, |keys| {
                if clears {
                    keys.clear()?;
                }
                ops.iter().try_for_each(|(key, op)| op.run_on(keys.key(&key.to_le_bytes())))
            })
        });
        board.acknowledged.store(board.begun.load(SeqCst), SeqCst);
        let mut state = states.last().unwrap().clone();
        match result {
            Ok(()) => {
                state.retain(|_, _| !clears);
                ops.into_iter().for_each(|(key, op)| op.apply(key, &mut state));
            }
            Err(error) => assert!(error.to_string().contains("is full"), "{error}"),
        }
        states.push(state);
    }

    /// Runs a batch, and adds the state after each of its operations.
    fn write(&mut self, store: &Store, board: &Board, states: &mut Vec<Contents>) {
        let (random, segment) = (&mut self.random, self.setup.segment);
        let count = [0, 1, 1, 4, 25]
            [if random.random_ratio(1, 40) { 0 } else { random.random_range(1..5) }];
        // With few keys, whole segments die before a pass comes to them.
        let keys = if random.random_ratio(1, 4) { 2 } else { KEYS };
        let ops: Vec<_> =
            (0..count).map(|_| (random.random_range(0..keys), Op::draw(random, segment))).collect();
        *board.keys.lock().unwrap() = ops.iter().map(|op| op.0).chain([0, 1, 2]).collect();
        board.begun.fetch_add(count.max(1), SeqCst);
        let results = match &ops[..] {
            [] => {
                store.clear().map(|()| states.push(Contents::new())).map(|()| Vec::new()).unwrap()
            }
            [(key, Op::Put(value, None))] if value.len() > segment => {
                vec![upload(store, *key, value)]
            }
            // So that both pools, and both journals, are written to.
            [(key, Op::Put(value, None))] => vec![store.put_on_node(
                store.nodes()[usize::from(*key) % self.setup.pools],
                key.to_le_bytes(),
                value,
            )],
            _ => {
                let mut pipeline = Pipeline::new();
                ops.iter().for_each(|(key, op)| op.add_to(*key, &mut pipeline));
                store.run(&pipeline).unwrap().into_iter().map(|reply| reply.map(drop)).collect()
            }
        };
        board.acknowledged.store(board.begun.load(SeqCst), SeqCst);
        for ((key, op), result) in ops.into_iter().zip(results) {
            let mut state = states.last().unwrap().clone();
            match result {
                Ok(()) => op.apply(key, &mut state),
                Err(error) => assert!(
                    error.to_string().contains("is full") && !matches!(op, Op::Delete),
                    "{error}"
                ),
            }
            states.push(state);
        }
    }
}

/// Puts a value as a connection does that moves to another worker before its last chunk.
fn upload(store: &Store, key: u16, value: &[u8]) -> crate::Result<()> {
    let (engine, mut progress) = (&store.engine, Progress::default());
    let mut draft =
        progress.block_on(|progress| engine.draft(SocketId(0), value.len(), progress))?;
    std::thread::scope(|scope| scope.spawn(|| draft.fill(value)).join().unwrap())?;
    progress.draft = Some(draft);
    let mut result = Ok(());
    store
        .run_all(
            &[Request::with_value(Code::Put, &key.to_le_bytes(), value)],
            &mut progress,
            |answer| result = answer.map(drop),
        )
        .unwrap();
    result
}

/// Returns the number of crashes while serving, and during recovery.
fn simulate(seed: u64) -> [usize; 2] {
    println!("NIBBLE_TEST_SEED={seed}");
    let (setup, folder) =
        (SETUPS[seed as usize % SETUPS.len()], tempfile::tempdir_in("/dev/shm").unwrap());
    let mut run = Run { setup, folder, random: SmallRng::seed_from_u64(seed), crashes: [0; 2] };
    drop(Store::open(run.options(setup.segments)).unwrap());
    let visible: Files =
        (0..setup.pools).map(|pool| std::fs::read(run.path(pool)).unwrap()).collect();
    run.live(Remains { durable: visible.clone(), visible }, &[Contents::new()], 0);
    run.crashes
}

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |number| number.parse().unwrap())
}

#[test]
fn every_crash_leaves_a_prefix_with_all_that_was_acknowledged_or_seen() {
    let first = number("NIBBLE_TEST_SEED", 0);
    let crashes: Vec<_> = (first..first + number("NIBBLE_TEST_SEEDS", 5)).map(simulate).collect();
    let [serving, recovering] =
        [0, 1].map(|nth| crashes.iter().map(|counts| counts[nth]).sum::<usize>());
    println!("{serving} crashes while serving, and {recovering} during recovery");
    // With a fence left out there are fewer, and that must not pass for its being noticed.
    assert!(
        serving > 150 * crashes.len() && recovering > 10 * crashes.len()
            || std::env::var(OMIT).is_ok()
    );
}

#[test]
#[ignore = "takes minutes: `make test-omissions`"]
fn leaving_out_any_flush_or_fence_is_noticed() {
    (0..10).for_each(|seed| _ = simulate(seed));
    let sites = Vec::from_iter(SITES.lock().unwrap().iter().copied().map(site_name));
    let passes = |site: &String| {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        command.arg("every_crash_leaves_a_prefix").env(OMIT, site).env("NIBBLE_TEST_SEEDS", "40");
        let passed = command.output().unwrap().status.success();
        println!("{site}: {}", if passed { "NOT NOTICED" } else { "noticed" });
        passed
    };
    // Recovery's flush of the segment words, and its fence, matter only after a kill just as a segment
    // is freed and a power loss just as it is reused. The simulation does not meet that.
    let unnoticed =
        sites.iter().filter(|site| passes(site)).filter_map(|site| site.split(':').next());
    let mut unnoticed = Vec::from_iter(unnoticed);
    unnoticed.sort_unstable();
    assert_eq!(unnoticed, ["fence@src/pool/survey.rs", "flush@src/pool/survey.rs"]);
}
