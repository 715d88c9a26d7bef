//! An open data directory: its manifest and its edition, and each way in which they change.
//!
//! A file is removed only after a manifest that does not list it is known to be durable.

use super::edition::{Edition, Run};
use super::file::{File, Fresh, Name, Place};
use super::folder::Mode;
use super::log::Commits;
use super::manifest::{Extent, Identity, Manifest};
use super::output::Written;
use super::policy::{Sizes, Usage};
use super::rank::Rank;
use super::witness::Witness;
use arc_swap::{ArcSwap, Guard};
use crossbeam_utils::CachePadded;
use nibble_layout::commit::{Commit, CommitStatus};
use nibble_layout::error::Result;
use nibble_layout::hash::Hasher;
use nibble_layout::record::Expiry;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

pub(super) struct State {
    /// The stored one, but for the latest commits.
    pub manifest: Manifest,
    /// Files to remove once the next manifest is durable.
    doomed: Vec<Name>,
    /// The bytes of slices that only anchors need, and of files that are being removed.
    held: u64,
    leaving: u64,
}

pub(crate) struct Directory {
    pub place: Place,
    pub identity: Identity,
    pub hasher: Hasher,
    pub sizes: Sizes,
    next_file: AtomicU64,
    /// Held while a manifest is written.
    saving: Mutex<()>,
    state: CachePadded<Mutex<State>>,
    /// It changes together with the manifest, under the lock of `state`.
    edition: ArcSwap<Edition>,
}

/// The bytes of the slices that only anchors need.
fn held_by(manifest: &Manifest) -> u64 {
    let slices = manifest.files().into_iter().filter(|(name, _)| matches!(name, Name::Slice(_)));
    slices.map(|(_, len)| len).sum::<u64>()
        - manifest.current.labels().map(|label| label.len).sum::<u64>()
}

impl Directory {
    /// Loads the indexes and finds the last commit, or else makes a directory with `identity`.
    pub fn open(mut place: Place, sizes: Sizes, identity: Identity) -> Result<Self> {
        let names = place.list()?;
        if !names.iter().any(|name| *name == Name::Manifest || name.number().is_some()) {
            place.salt = identity.salt;
            Witness::create(&place)?;
            Manifest::new(identity).write(&place)?;
        }
        // The last process may have been killed between a rename and its sync. This fixes the fate
        // of its commits, even if no manifest can be written now. No promised data depends on it.
        place.sync()?;
        let mut manifest = Manifest::read(&mut place)?;
        manifest.hear_witness(&place)?;
        let edition = Arc::new(Edition::load(&place, &manifest.current)?);
        manifest.find_end(&place, Mode::Update)?;
        manifest.start_anew();
        let next_file = names
            .iter()
            .filter_map(|name| Some(name.number()? + 1))
            .fold(manifest.next_file, u64::max);
        let (identity, held) = (manifest.identity, held_by(&manifest));
        Ok(Self {
            place,
            identity,
            hasher: Hasher::new(identity.hash, identity.seed),
            sizes,
            next_file: next_file.into(),
            saving: Mutex::default(),
            state: Mutex::new(State { manifest, doomed: Vec::new(), held, leaving: 0 }).into(),
            edition: edition.into(),
        })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    pub fn edition(&self) -> Arc<Edition> {
        self.edition.load_full()
    }

    /// The same for a short while. It writes no line that other threads use.
    pub fn glance(&self) -> Guard<Arc<Edition>> {
        self.edition.load()
    }

    /// The first commit number of this start, and the last durable commit.
    pub fn commits(&self) -> (Commit, Commit) {
        let manifest = &self.state().manifest;
        (manifest.first, manifest.last)
    }

    /// What became of a commit of an earlier start.
    pub fn fate_of(&self, commit: Commit) -> CommitStatus {
        self.state().manifest.fate_of(commit)
    }

    /// A cursor over each log that must be replayed.
    pub fn logs(&self) -> impl Iterator<Item = Result<Commits>> {
        let manifest = &self.state().manifest;
        let logs = manifest.logs_of(&manifest.current).to_vec();
        logs.into_iter().map(|log| Commits::of(&self.place, log, self.sizes.write_step))
    }

    pub fn usage(&self) -> Usage {
        let free = self.place.folder.room();
        let State { manifest, held, leaving, .. } = &*self.state();
        let bytes = |logs: &[Extent]| logs.iter().map(|log| log.len).sum::<u64>();
        let logs = bytes(manifest.logs_of(&manifest.current));
        let held = held + bytes(&manifest.logs) - logs;
        Usage { runs: self.glance().totals, logs, held, leaving: *leaving, free }
    }

    /// Has the files that the manifest does not list removed with the next change. No file may be
    /// being written.
    pub fn condemn_strays(&self) -> Result<()> {
        let (names, mut state) = (self.place.list()?, self.state());
        let listed = state.manifest.files();
        state.doomed = names
            .into_iter()
            .filter(|name| name.number().is_some() && !listed.contains_key(name))
            .collect();
        Ok(())
    }

    /// Stores the first commit number of this start. No commit may be made before.
    pub fn begin(&self) -> Result<()> {
        self.save(Vec::new(), |manifest, edition| {
            self.roll_anchors(manifest, edition);
            true
        })
        .map(drop)
    }

    /// A number above those of all files so far.
    pub fn next_file(&self) -> u64 {
        self.next_file.load(Relaxed)
    }

    pub(super) fn create(&self, name: fn(u64) -> Name) -> Result<(Fresh, Arc<File>)> {
        Fresh::create(&self.place, name(self.next_file.fetch_add(1, Relaxed)))
    }

    /// Ends the last log after its last durable commit, and lists a new one.
    pub(super) fn begin_log(&self) -> Result<Arc<File>> {
        let (fresh, file) = self.create(Name::Log)?;
        self.save(vec![fresh], |manifest, _| {
            manifest
                .logs
                .push(Extent { number: file.name.number().expect("a log has one"), len: 0 });
            manifest.is_open = true;
            true
        })?;
        Ok(file)
    }

    pub(super) fn extend_log(&self, log: Extent, last: Commit) {
        let manifest = &mut self.state().manifest;
        (*manifest.logs.last_mut().expect("the log is listed"), manifest.last) = (log, last);
    }

    /// Adds the writes of the next generation as a young run, over the others or, if it `clears`,
    /// in their place. Logs below `first_log` are then not needed. `newest` must be durable.
    pub fn add_run(
        &self,
        written: Written,
        clears: bool,
        newest: Commit,
        first_log: u64,
    ) -> Result<()> {
        self.save(written.files, |_, edition| {
            if clears {
                (edition.runs, edition.era) = (Vec::new(), edition.era + 1);
            }
            edition.end_generation(first_log);
            edition.newest = edition.newest.max(newest);
            edition.runs.splice(..0, Run::new(written.slices, Rank(0), edition.generation));
            true
        })
        .map(drop)
    }

    /// Has a part of a checkpoint take the place of all runs from `from` to `until`. The last part
    /// ends the generation, as for `add_run`.
    pub fn replace_runs(
        &self,
        written: Written,
        (from, until): (Rank, Option<Rank>),
        newest: Commit,
        first_log: u64,
    ) -> Result<()> {
        self.save(written.files, |_, edition| {
            let is_ours = |run: &mut Run| from > Rank(0) && run.from == Rank(0);
            let mut slices = edition.runs.pop_if(is_ours).map_or(Vec::new(), |run| run.slices);
            slices.extend(written.slices);
            edition.runs.retain_mut(|run| run.cut(until));
            edition.runs.extend(Run::new(slices, Rank(0), edition.generation + 1));
            (edition.era, edition.newest) = (edition.era + 1, edition.newest.max(newest));
            if until.is_none() {
                edition.end_generation(first_log);
            }
            true
        })
        .map(drop)
    }

    /// Keeps the present edition if the last one that was kept is old enough, and lets go of any
    /// before that. Returns whether anything has changed.
    fn roll_anchors(&self, manifest: &mut Manifest, edition: &Edition) -> bool {
        let (now, hold, anchors) =
            (Expiry::now().0, self.sizes.hold.as_millis() as u64, &mut manifest.anchors);
        if hold == 0 {
            return !std::mem::take(anchors).is_empty();
        } else if anchors.last().is_some_and(|(time, _)| now.saturating_sub(*time) < hold) {
            return false;
        }
        let outline = edition.outline();
        if !anchors.is_empty() && anchors.iter().all(|(_, kept)| *kept == outline) {
            return false;
        }
        anchors.drain(..anchors.len().saturating_sub(1));
        anchors.push((now, outline));
        true
    }

    /// Lets go of the commits that need no longer be held.
    pub fn release_commits(&self) -> Result<()> {
        if !self.sizes.hold.is_zero() {
            self.save(Vec::new(), |manifest, edition| self.roll_anchors(manifest, edition))?;
        }
        Ok(())
    }

    /// Makes a change durable, unless `change` declines, and then removes what is no longer needed.
    pub(super) fn save(
        &self,
        files: Vec<Fresh>,
        change: impl FnOnce(&mut Manifest, &mut Edition) -> bool,
    ) -> Result<bool> {
        let (saving, state) = (self.saving.lock().expect("no holder panics"), self.state());
        let (mut manifest, mut edition) = (state.manifest.clone(), Edition::clone(&self.glance()));
        drop(state);
        if !change(&mut manifest, &mut edition) {
            return Ok(false);
        }
        (edition.totals, manifest.current, manifest.next_file) =
            (edition.totals_of(usize::MAX), edition.outline(), self.next_file());
        manifest.prune();
        manifest.prepare(&self.place)?;
        let names: Vec<_> = files.into_iter().map(Fresh::keep).collect();
        Manifest::publish(&self.place).inspect_err(|_| self.state().doomed.extend(names))?;

        let (listed, held, mut state) = (manifest.files(), held_by(&manifest), self.state());
        // Commits have gone on meanwhile.
        manifest.last = state.manifest.last;
        if let Some((log, grown)) = manifest.logs.last_mut().zip(state.manifest.logs.last())
            && log.number == grown.number
        {
            *log = *grown;
        }
        let mut needless = std::mem::replace(&mut state.manifest, manifest).files();
        needless.retain(|name, _| !listed.contains_key(name));
        needless.extend(state.doomed.drain(..).map(|name| (name, 0)));
        let bytes = needless.values().sum::<u64>();
        (state.held, state.leaving) = (held, state.leaving + bytes);
        let old = self.edition.swap(Arc::new(edition));
        drop((state, saving, old));
        needless.into_keys().for_each(|name| self.place.remove(name));
        self.state().leaving -= bytes;
        Ok(true)
    }
}

impl Edition {
    fn end_generation(&mut self, first_log: u64) {
        (self.generation, self.first_log) = (self.generation + 1, self.first_log.max(first_log));
    }
}
