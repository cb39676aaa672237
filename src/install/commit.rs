//! Makes a generation the current one: its records, its profile and its place in the history.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::Installer;
use super::change::Outcome;
use super::generation::{Generation, Key};
use super::profile::{Clash, Exports, Profile};
use super::shelf::{Shelved, State, Turn};
use super::step::{Action, Step, additions};
use crate::format::apdb::Record;
use crate::references::Contents;
use crate::settings::default_base;
use crate::wait::Wait;

/// Older steps are forgotten, unless their generation is still kept.
const MAX_STEPS: usize = 10_000;
const MAX_CLASHES_NAMED: usize = 5;

impl Installer {
    /// `records` has at least the members that are new, all of which are on disk and held.
    pub(super) fn add_generation(
        &self,
        turn: &Turn,
        action: Action,
        generation: &Generation,
        records: &[(Key, Record)],
    ) -> Result<Outcome> {
        for (key, record) in records {
            let shelved = self.shelf.package(&record.id);
            if generation.member(key).is_some() && !shelved.is_ok_and(|old| old.record == *record) {
                let package = self.open(key, record)?;
                let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
                let exports = Exports::of(&contents).with_context(|| key.name.clone())?;
                self.shelf.save_package(
                    turn,
                    &Shelved {
                        record: record.clone(),
                        exports,
                    },
                )?;
            }
        }
        let mut state = self.shelf.state()?;
        if self
            .shelf
            .generation(state.current)?
            .is_same_set(generation)
        {
            return Ok(Outcome {
                generation: state.current,
                ..Outcome::default()
            });
        }
        state.newest += 1;
        let number = state.newest;
        state.generations.insert(number);
        self.shelf.save_generation(turn, number, generation)?;
        self.switch(turn, state, action, number)
    }

    pub(super) fn switch(
        &self,
        turn: &Turn,
        mut state: State,
        action: Action,
        number: u64,
    ) -> Result<Outcome> {
        let (before, after) = (
            self.shelf.generation(state.current)?,
            self.shelf.generation(number)?,
        );
        let (added, removed) = (additions(&before, &after), additions(&after, &before));
        state.steps.push(Step {
            generation: number,
            previous: state.current,
            time: jiff::Timestamp::now().as_second(),
            action,
            added: added.clone(),
            removed: removed.clone(),
        });
        let forgettable = |step: &Step| {
            step.action == Action::Rollback || !state.generations.contains(&step.generation)
        };
        if state.steps.len() > MAX_STEPS
            && let Some(oldest) = state.steps.iter().position(forgettable)
        {
            state.steps.remove(oldest);
        }
        state.current = number;
        let mut clashes = self.commit(turn, state)?;
        clashes.retain(|clash| !before.is_wanted(&clash.kept) || !before.is_wanted(&clash.hidden));
        Ok(Outcome {
            generation: number,
            changed: true,
            added,
            removed,
            warnings: describe(&clashes),
            ..Outcome::default()
        })
    }

    /// Links the profile of `state`'s current generation, and commits both.
    pub(super) fn commit(&self, turn: &Turn, mut state: State) -> Result<Vec<Clash>> {
        state.mount_points.extend(self.mount_points.lock().clone());
        let generation = self.shelf.generation(state.current)?;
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
            let exports = self.shelf.package(&member.id)?.exports;
            profile.add(&member.key, &mount_point.join(name.as_str()), &exports);
        }
        self.shelf
            .commit(turn, &state, |directory| profile.write(directory))?;
        self.refresh()?;
        Ok(profile.clashes)
    }
}

fn describe(clashes: &[Clash]) -> Vec<String> {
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
