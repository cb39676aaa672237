//! Makes a generation the current one: its records, its profile and its place in the history.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::Installer;
use super::change::ChangeSummary;
use super::generation::{Generation, Key};
use super::history_entry::{Action, HistoryEntry, additions};
use super::profile::{Clash, Exports, Profile};
use super::state_dir::{InstallLock, State, StoredPackage};
use crate::format::apdb::Record;
use crate::references::Contents;
use crate::settings::default_base;
use crate::wait::Wait;

/// Older history entries are dropped, unless their generation is still kept.
const MAX_STEPS: usize = 10_000;
const MAX_CLASHES_NAMED: usize = 5;

impl Installer {
    /// Stores `generation` and makes it current, unless it equals the current one.
    ///
    /// `records` must include every new member, each already downloaded and held in the store.
    pub(super) fn add_generation(
        &self,
        lock: &InstallLock,
        action: Action,
        generation: &Generation,
        records: &[(Key, Record)],
    ) -> Result<ChangeSummary> {
        for (key, record) in records
            .iter()
            .filter(|(key, _)| generation.member(key).is_some())
        {
            self.save_package(lock, key, record)?;
        }
        let mut state = self.state_dir.state()?;
        if self
            .state_dir
            .generation(state.current)?
            .has_same_packages(generation)
        {
            return Ok(ChangeSummary {
                generation: state.current,
                ..ChangeSummary::default()
            });
        }
        state.newest += 1;
        let number = state.newest;
        state.generations.insert(number);
        self.state_dir.save_generation(lock, number, generation)?;
        self.switch_generation(lock, state, action, number)
    }

    /// Stores what it takes to use a downloaded package without a catalog. The store then keeps it.
    pub(super) fn save_package(
        &self,
        lock: &InstallLock,
        key: &Key,
        record: &Record,
    ) -> Result<()> {
        if self
            .state_dir
            .package(&record.id)
            .is_ok_and(|old| old.record == *record)
        {
            return Ok(());
        }
        let package = self.open(key, record)?;
        let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
        let stored = StoredPackage {
            record: record.clone(),
            exports: Exports::of(&contents).with_context(|| key.name.clone())?,
        };
        self.state_dir.save_package(lock, &stored)
    }

    /// Makes the stored generation `number` current, and adds a history entry.
    pub(super) fn switch_generation(
        &self,
        lock: &InstallLock,
        mut state: State,
        action: Action,
        number: u64,
    ) -> Result<ChangeSummary> {
        let (before, after) = (
            self.state_dir.generation(state.current)?,
            self.state_dir.generation(number)?,
        );
        let (added, removed) = (additions(&before, &after), additions(&after, &before));
        state.steps.push(HistoryEntry {
            generation: number,
            previous: state.current,
            time: jiff::Timestamp::now().as_second(),
            action,
            added: added.clone(),
            removed: removed.clone(),
        });
        let is_droppable = |step: &HistoryEntry| {
            step.action == Action::Rollback || !state.generations.contains(&step.generation)
        };
        if state.steps.len() > MAX_STEPS
            && let Some(oldest) = state.steps.iter().position(is_droppable)
        {
            state.steps.remove(oldest);
        }
        state.current = number;
        let mut clashes = self.commit(lock, state)?;
        clashes.retain(|clash| !before.is_wanted(&clash.kept) || !before.is_wanted(&clash.hidden));
        Ok(ChangeSummary {
            generation: number,
            changed: true,
            added,
            removed,
            warnings: describe_clashes(&clashes),
            ..ChangeSummary::default()
        })
    }

    /// Links the profile of `state`'s current generation, and commits both.
    pub(super) fn commit(&self, lock: &InstallLock, mut state: State) -> Result<Vec<Clash>> {
        state.mount_points.extend(self.mount_points.lock().clone());
        let generation = self.state_dir.generation(state.current)?;
        let mut profile = Profile::default();
        for member in generation
            .wanted
            .iter()
            .filter_map(|wanted| generation.member(&wanted.key))
        {
            let Key { database, name } = &member.key;
            let mount_point = match state.mount_points.get(database) {
                Some(mount_point) => mount_point.clone(),
                None => default_base()?.join(database),
            };
            let exports = self.state_dir.package(&member.id)?.exports;
            profile.add(&member.key, &mount_point.join(name.as_str()), &exports);
        }
        self.state_dir
            .commit(lock, &state, |directory| profile.write(directory))?;
        self.refresh()?;
        Ok(profile.clashes)
    }
}

/// One warning for each pair of packages that provide the same paths.
fn describe_clashes(clashes: &[Clash]) -> Vec<String> {
    let mut pairs: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for Clash { path, kept, hidden } in clashes {
        pairs
            .entry((&kept.name, &hidden.name))
            .or_default()
            .push(path.display().to_string());
    }
    let describe = |((kept, hidden), mut paths): (_, Vec<String>)| {
        if paths.len() > MAX_CLASHES_NAMED {
            let more = paths.split_off(MAX_CLASHES_NAMED).len();
            paths.push(format!("and {more} more"));
        }
        format!(
            "clash: {kept} and {hidden} both provide {}\n  the profile links the first; remove it to get the second",
            paths.join(", ")
        )
    };
    pairs.into_iter().map(describe).collect()
}
