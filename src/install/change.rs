//! The commands that lead from one generation to another.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};

use super::Installer;
use super::closure::{Closure, Mode};
use super::generation::{Generation, Key, Wanted};
use super::lookup::{find, record_of, try_find};
use super::progress::Reporter;
use super::shelf::Turn;
use super::step::{Action, Change, Step, additions};
use crate::database::Database;
use crate::format::apdb::Record;
use crate::text::Escaped;
use crate::trust::Digest;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The generation that is current now.
    pub generation: u64,
    pub changed: bool,
    pub added: Vec<Change>,
    pub removed: Vec<Change>,
    /// The sizes of the added packages together, in bytes.
    pub size: u64,
    /// How much of that was not on disk.
    pub download: u64,
    pub warnings: Vec<String>,
}

/// Whether a change is made, or only worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Download {
    Whole,
    DryRun,
}

impl Installer {
    pub fn install(
        &self,
        database: &Database,
        names: &[String],
        download: Download,
        reporter: &mut Reporter<'_>,
    ) -> Result<Outcome> {
        let turn = self.begin(download, reporter)?;
        let cached: HashSet<_> = self.store.cached_ids().into_iter().collect();
        let mut records = Vec::new();
        for name in names {
            records.push(record_of(
                database,
                &find(database, name, Mode::Offered, reporter)?,
            )?);
        }
        let mut closure = Closure::new(self, self.current()?.1, Mode::Mounted, reporter);
        closure.holds = turn.is_some().then(Vec::new);
        for (name, record) in names.iter().zip(records) {
            let key = closure.add(&database.settings.name, record);
            want(
                &mut closure.generation.wanted,
                Wanted {
                    asked: name.clone(),
                    key,
                },
            );
        }
        closure.complete()?;
        self.conclude(turn, Action::Install, closure, &cached)
    }

    /// Needs neither catalog nor network.
    pub fn remove(
        &self,
        database: Option<&str>,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Outcome> {
        let turn = self.shelf.turn(reporter)?;
        let (_, mut generation) = self.current()?;
        let leaving = select(&generation, database, names)?;
        generation.wanted.retain(|wanted| !leaving.contains(wanted));
        generation.prune();
        let mut outcome = self.add_generation(&turn, Action::Remove, &generation, &[])?;
        for Wanted { key, .. } in &leaving {
            if let Some(user) = generation.users(key).next() {
                outcome.warnings.push(format!(
                    "{} stays on disk, as {} needs it",
                    key.name, user.name
                ));
            }
        }
        Ok(outcome)
    }

    /// Moves the named packages, or all, to what their prefixes mean now.
    pub fn upgrade(
        &self,
        database: Option<&str>,
        names: &[String],
        download: Download,
        reporter: &mut Reporter<'_>,
    ) -> Result<Outcome> {
        let turn = self.begin(download, reporter)?;
        let (_, before) = self.current()?;
        let mut moving = before.wanted.clone();
        moving.retain(|wanted| database.is_none_or(|name| wanted.key.database == name));
        if !names.is_empty() {
            moving = select(&before, database, names)?;
        }
        self.replan(turn, Action::Upgrade, &before, &moving, reporter)
    }

    /// After an update, installs the new targets of the names that installed packages use, so that
    /// these names can move too. A generation that the user rolled back to stays as it is.
    pub fn follow(&self, reporter: &mut Reporter<'_>) -> Result<Option<Outcome>> {
        if self.current()?.1.wanted.is_empty() {
            return Ok(None);
        }
        let turn = self.shelf.turn(reporter)?;
        let state = self.shelf.state()?;
        if state.current != state.newest {
            return Ok(None);
        }
        let before = self.shelf.generation(state.current)?;
        self.replan(Some(turn), Action::Update, &before, &[], reporter)
            .map(Some)
    }

    /// Returns to generation `number`, or else undoes the command that made the current one.
    pub fn rollback(&self, number: Option<u64>, reporter: &mut Reporter<'_>) -> Result<Outcome> {
        let turn = self.shelf.turn(reporter)?;
        let state = self.shelf.state()?;
        let made_by =
            |step: &&Step| step.generation == state.current && step.action != Action::Rollback;
        let before = state
            .steps
            .iter()
            .find(made_by)
            .map_or(0, |step| step.previous);
        let number = number
            .or(state.generations.range(..=before).next_back().copied())
            .context("there is no earlier generation; `apkg history` lists them")?;
        if !state.generations.contains(&number) {
            bail!("there is no generation {number}; `apkg history` lists them");
        }
        if number == state.current {
            return Ok(Outcome {
                generation: number,
                ..Outcome::default()
            });
        }
        self.switch(&turn, state, Action::Rollback, number)
    }

    fn begin(&self, download: Download, reporter: &mut Reporter<'_>) -> Result<Option<Turn>> {
        let turn = (download == Download::Whole)
            .then(|| self.shelf.turn(reporter))
            .transpose()?;
        self.refresh()?;
        Ok(turn)
    }

    /// Works out the whole generation anew, with names as the repository means them.
    fn replan(
        &self,
        turn: Option<Turn>,
        action: Action,
        before: &Generation,
        moving: &[Wanted],
        reporter: &mut Reporter<'_>,
    ) -> Result<Outcome> {
        let cached: HashSet<_> = self.store.cached_ids().into_iter().collect();
        let mut roots = Vec::new();
        for wanted in &before.wanted {
            let name = if moving.contains(wanted) {
                &wanted.asked
            } else {
                wanted.key.name.as_str()
            };
            roots.push((wanted, self.offered(before, &wanted.key, name, reporter)?));
        }
        let (mut held_back, mut holds) = (BTreeMap::new(), turn.is_some().then(Vec::new));
        // Each round but the last holds one more of `before`'s names back.
        loop {
            let mut closure = Closure::new(self, Generation::default(), Mode::Offered, reporter);
            (closure.earlier, closure.held_back, closure.holds) = (Some(before), held_back, holds);
            for (wanted, record) in &roots {
                let key = closure.add(&wanted.key.database, record.clone());
                closure.generation.wanted.push(Wanted {
                    asked: wanted.asked.clone(),
                    key,
                });
            }
            if closure.complete()? {
                return self.conclude(turn, action, closure, &cached);
            }
            (held_back, holds) = (closure.held_back, closure.holds);
        }
    }

    /// What `name` is in the repository, or else the package `installed` as it is.
    fn offered(
        &self,
        before: &Generation,
        installed: &Key,
        name: &str,
        reporter: &mut Reporter<'_>,
    ) -> Result<Record> {
        let database = self.configured(&installed.database)?;
        match (
            try_find(database, name, Mode::Offered, reporter)?,
            before.member(installed),
        ) {
            (Some(found), _) => record_of(database, &found),
            (None, Some(member)) => self.record(installed, &member.id),
            (None, None) => bail!("{}: its generation does not list it", installed.name),
        }
    }

    /// Records what `closure` came to or, without a turn, only tells it.
    fn conclude(
        &self,
        turn: Option<Turn>,
        action: Action,
        mut closure: Closure<'_, '_>,
        cached: &HashSet<Digest>,
    ) -> Result<Outcome> {
        closure.generation.prune();
        let (number, before) = self.current()?;
        let after = &closure.generation;
        let mut outcome = match &turn {
            Some(turn) => self.add_generation(turn, action, after, &closure.records)?,
            None => Outcome {
                generation: number,
                added: additions(&before, after),
                removed: additions(after, &before),
                ..Outcome::default()
            },
        };
        for (key, record) in &closure.records {
            let (old, Some(new)) = (before.member(key), after.member(key)) else {
                continue;
            };
            let untold = new
                .missing
                .iter()
                .filter(|&what| old.is_none_or(|old| !old.missing.contains(what)));
            (outcome.warnings).extend(
                untold
                    .map(|what| format!("{} needs {}, which is missing", key.name, Escaped(what))),
            );
            if old.is_none_or(|old| old.id != new.id) {
                outcome.size += record.size;
                outcome.download += match closure.absent.get(&record.id) {
                    _ if !cached.contains(&record.id) => record.size,
                    Some(&absent) => absent,
                    None => self.open(key, record)?.missing_bytes(),
                };
            }
        }
        for ((_, name), path) in &closure.held_back {
            outcome.warnings.push(format!(
                "{} stays where it is: its new target lacks {}, which an installed package needs",
                Escaped(name),
                Escaped(path)
            ));
        }
        Ok(outcome)
    }
}

/// Asking again for the same name, or for the same package by another, replaces the old request.
fn want(list: &mut Vec<Wanted>, new: Wanted) {
    let replaced = |old: &Wanted| {
        old.key == new.key || (&old.asked, &old.key.database) == (&new.asked, &new.key.database)
    };
    let place = list.iter().position(replaced).unwrap_or(list.len());
    list.retain(|old| !replaced(old));
    list.insert(place, new);
}

/// The requests that `names` mean: those made by that very name, or else all under that prefix.
fn select(
    generation: &Generation,
    database: Option<&str>,
    names: &[String],
) -> Result<Vec<Wanted>> {
    let in_database = |key: &Key| database.is_none_or(|name| key.database == name);
    let candidates = || {
        generation
            .wanted
            .iter()
            .filter(|wanted| in_database(&wanted.key))
    };
    let mut selected = Vec::new();
    for name in names {
        let mut matches: Vec<_> = candidates()
            .filter(|wanted| wanted.asked == *name)
            .collect();
        if matches.is_empty() {
            matches.extend(candidates().filter(|wanted| wanted.key.answers_to(name)));
        }
        if matches.is_empty() {
            return Err(not_installed(generation, name));
        }
        selected.extend(matches.into_iter().cloned());
    }
    Ok(selected)
}

fn not_installed(generation: &Generation, name: &str) -> anyhow::Error {
    let mut dependencies = generation.members().filter(|(key, _)| key.answers_to(name));
    let user = dependencies.find_map(|(key, _)| generation.users(key).next());
    let similar = generation
        .wanted
        .iter()
        .find(|wanted| strsim::osa_distance(&wanted.asked, name) <= 2);
    let name = Escaped(name);
    match (user, similar) {
        (Some(user), _) => anyhow!(
            "\"{name}\" was not asked for: it is there because {} needs it",
            user.name
        ),
        (None, Some(similar)) => anyhow!(
            "\"{name}\" is not installed\n  did you mean {}?",
            similar.asked
        ),
        (None, None) => anyhow!("\"{name}\" is not installed; `apkg list` shows what is"),
    }
}
