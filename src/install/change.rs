//! `install`, `remove`, `upgrade` and `rollback`: each makes another generation current.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::Installer;
use super::closure::{Closure, Mode};
use super::generation::{Generation, Key, Wanted};
use super::history_entry::{Action, Change, HistoryEntry, additions};
use super::lookup::record_of;
use super::packages::needs_ld_cache;
use super::progress::Reporter;
use super::requests::{add_request, select_requests};
use super::select::{select, select_stored};
use super::state_dir::InstallLock;
use crate::database::Database;
use crate::format::apdb::Record;
use crate::name::Selector;
use crate::text::Escaped;
use crate::trust::Digest;

/// What a command changed, or in a dry run would change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChangeSummary {
    /// The generation that is current now.
    pub generation: u64,
    pub changed: bool,
    pub added: Vec<Change>,
    pub removed: Vec<Change>,
    /// The sizes of the added packages together, in bytes.
    pub size: u64,
    /// How much of that comes from the network.
    pub download: u64,
    /// How much of it is copied from other versions on disk.
    #[serde(default)]
    pub reused: u64,
    pub warnings: Vec<String>,
    /// A package that was installed works only with the tree at `/pkg`, or through `run`.
    #[serde(default)]
    pub needs_namespace: bool,
}

/// Whether a change is made, or only reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeMode {
    Apply,
    DryRun,
}

impl Installer {
    /// Downloads the named packages and their dependencies, and adds them in a new generation.
    pub fn install(
        &self,
        database: &Database,
        names: &[String],
        mode: ChangeMode,
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let lock = self.lock_unless_dry_run(mode, reporter)?;
        let cached: HashSet<_> = self.store.cached_ids()?.into_iter().collect();
        let mut records = Vec::new();
        for name in names {
            records.push(record_of(
                database,
                &select(database, name, Mode::Offered, reporter)?,
            )?);
        }
        let mut closure = Closure::new(self, self.current()?.1, Mode::Mounted, reporter);
        closure.holds = lock.is_some().then(Vec::new);
        for (name, record) in names.iter().zip(records) {
            let key = closure.add(&database.settings.name, record);
            add_request(
                &mut closure.generation.wanted,
                Wanted {
                    asked: name.clone(),
                    key,
                },
            );
        }
        closure.complete()?;
        self.commit_or_preview(lock, Action::Install, closure, &cached)
    }

    /// Removes packages and their unused dependencies. Needs neither catalog nor network.
    pub fn remove(
        &self,
        database: Option<&str>,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let lock = self.state_dir.lock(reporter)?;
        let (_, mut generation) = self.current()?;
        let removed = select_requests(&generation, database, names)?;
        generation.wanted.retain(|wanted| !removed.contains(wanted));
        generation.prune();
        let mut outcome = self.add_generation(&lock, Action::Remove, &generation, &[])?;
        for Wanted { key, .. } in &removed {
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
        mode: ChangeMode,
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let lock = self.lock_unless_dry_run(mode, reporter)?;
        let (_, before) = self.current()?;
        let mut upgrading = before.wanted.clone();
        upgrading.retain(|wanted| database.is_none_or(|name| wanted.key.database == name));
        if !names.is_empty() {
            upgrading = select_requests(&before, database, names)?;
        }
        self.resolve_again(lock, Action::Upgrade, &before, &upgrading, reporter)
    }

    /// After a catalog update, installs the new targets of the prefixes that installed packages
    /// refer to. Does nothing after a rollback, which the user chose.
    pub fn follow_moved_prefixes(
        &self,
        reporter: &mut Reporter<'_>,
    ) -> Result<Option<ChangeSummary>> {
        if self.current()?.1.wanted.is_empty() {
            return Ok(None);
        }
        let lock = self.state_dir.lock(reporter)?;
        let state = self.state_dir.state()?;
        if state.current != state.newest {
            return Ok(None);
        }
        let before = self.state_dir.generation(state.current)?;
        self.resolve_again(Some(lock), Action::Update, &before, &[], reporter)
            .map(Some)
    }

    /// Returns to generation `number`, or else undoes the command that made the current one.
    pub fn rollback(
        &self,
        number: Option<u64>,
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let lock = self.state_dir.lock(reporter)?;
        let state = self.state_dir.state()?;
        let made_current = |step: &&HistoryEntry| {
            step.generation == state.current && step.action != Action::Rollback
        };
        let before = state
            .steps
            .iter()
            .find(made_current)
            .map_or(0, |step| step.previous);
        let number = number
            .or(state.generations.range(..=before).next_back().copied())
            .context("there is no earlier generation; `apkg history` lists them")?;
        if !state.generations.contains(&number) {
            bail!("there is no generation {number}; `apkg history` lists them");
        }
        if number == state.current {
            return Ok(ChangeSummary {
                generation: number,
                ..ChangeSummary::default()
            });
        }
        self.switch_generation(&lock, state, Action::Rollback, number)
    }

    pub(super) fn lock_unless_dry_run(
        &self,
        mode: ChangeMode,
        reporter: &mut Reporter<'_>,
    ) -> Result<Option<InstallLock>> {
        let lock = (mode == ChangeMode::Apply)
            .then(|| self.state_dir.lock(reporter))
            .transpose()?;
        self.refresh()?;
        Ok(lock)
    }

    /// Resolves every request and dependency again in the repository's catalog. Only the requests in
    /// `upgrading` may change their version.
    fn resolve_again(
        &self,
        lock: Option<InstallLock>,
        action: Action,
        before: &Generation,
        upgrading: &[Wanted],
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let cached: HashSet<_> = self.store.cached_ids()?.into_iter().collect();
        let mut roots = Vec::new();
        for wanted in &before.wanted {
            let name = if upgrading.contains(wanted) {
                Selector::parse(&wanted.asked)
                    .in_category_of(&wanted.key.name)
                    .map_or_else(|| wanted.asked.clone(), |selector| selector.to_string())
            } else {
                wanted.key.name.to_string()
            };
            roots.push((
                wanted,
                self.offered_record(before, &wanted.key, &name, reporter)?,
            ));
        }
        let (mut held_back, mut holds) = (BTreeMap::new(), lock.is_some().then(Vec::new));
        // If a prefix's new target lacks a needed file, the prefix keeps its old target and we start over.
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
                return self.commit_or_preview(lock, action, closure, &cached);
            }
            (held_back, holds) = (closure.held_back, closure.holds);
        }
    }

    /// The repository's record for `name`, or the installed record if the repository has none.
    fn offered_record(
        &self,
        before: &Generation,
        installed: &Key,
        name: &str,
        reporter: &mut Reporter<'_>,
    ) -> Result<Record> {
        let database = self.required_database(&installed.database)?;
        match (
            select_stored(database, name, Mode::Offered, reporter)?.ok(),
            before.member(installed),
        ) {
            (Some(found), _) => record_of(database, &found),
            (None, Some(member)) => self.record(installed, &member.id),
            (None, None) => bail!("{}: its generation does not list it", installed.name),
        }
    }

    /// Commits `closure` as a new generation. Without a lock, only reports what would change.
    fn commit_or_preview(
        &self,
        lock: Option<InstallLock>,
        action: Action,
        mut closure: Closure<'_, '_>,
        cached: &HashSet<Digest>,
    ) -> Result<ChangeSummary> {
        closure.generation.prune();
        let (number, before) = self.current()?;
        let after = &closure.generation;
        let mut outcome = match &lock {
            Some(lock) => self.add_generation(lock, action, after, &closure.records)?,
            None => ChangeSummary {
                generation: number,
                added: additions(&before, after),
                removed: additions(after, &before),
                ..ChangeSummary::default()
            },
        };
        for (key, record) in &closure.records {
            let (old, Some(new)) = (before.member(key), after.member(key)) else {
                continue;
            };
            let newly_missing = new
                .missing
                .iter()
                .filter(|&what| old.is_none_or(|old| !old.missing.contains(what)));
            (outcome.warnings).extend(
                newly_missing
                    .map(|what| format!("{} needs {}, which is missing", key.name, Escaped(what))),
            );
            if old.is_none_or(|old| old.id != new.id) {
                let references = self.references(key, record, false)?;
                outcome.needs_namespace |=
                    references.names_pkg || needs_ld_cache(after, key, &references);
                outcome.size += record.size;
                let (absent, reused) = match closure.absent_bytes.get(&record.id) {
                    Some(&absent) => (
                        if cached.contains(&record.id) {
                            absent
                        } else {
                            record.size
                        },
                        closure
                            .reused_bytes
                            .get(&record.id)
                            .copied()
                            .unwrap_or_default(),
                    ),
                    None => self.preview_download(key, record, cached.contains(&record.id))?,
                };
                outcome.download += absent.saturating_sub(reused);
                outcome.reused += reused;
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
