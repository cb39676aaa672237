//! Frees the disk of what nothing needs, and checks and repairs the rest.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Installer;
use super::closure::Mode;
use super::generation::Key;
use super::lookup::{ensure_catalog, find, record_of};
use super::progress::Reporter;
use crate::catalog::CatalogError;
use crate::database::Database;
use crate::format::apdb::Record;
use crate::name::{FullName, Platform};
use crate::trust::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Collected {
    /// In bytes.
    pub freed: u64,
    pub dropped_generations: Vec<u64>,
}

/// How a check left one package.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub name: FullName,
    /// How many blocks were damaged or lost, and were fetched again.
    pub repaired: u64,
    /// Why the package is still not sound.
    pub error: Option<String>,
}

impl Installer {
    /// Keeps the current generation and the `keep` newest, or all. `in_use` gives the retired
    /// packages that programs still read, which could not be fetched again.
    pub fn collect(
        &self,
        keep: Option<usize>,
        in_use: impl FnOnce() -> Result<HashSet<Digest>>,
        reporter: &mut Reporter<'_>,
    ) -> Result<Collected> {
        let turn = self.shelf.turn(reporter)?;
        let mut state = self.shelf.state()?;
        let older = state
            .generations
            .iter()
            .rev()
            .skip(keep.unwrap_or(usize::MAX));
        let mut dropped: Vec<u64> = older
            .copied()
            .filter(|&number| number != state.current)
            .collect();
        dropped.reverse();
        if !dropped.is_empty() {
            state
                .generations
                .retain(|number| dropped.binary_search(number).is_err());
            self.commit(&turn, state)?;
        }
        self.shelf.sweep(&turn, &self.shelf.state()?)?;
        self.refresh()?;
        let in_use = in_use()?;
        // The blocks go first: on a full disk, the catalog needs room to forget.
        let freed = self
            .store
            .collect(&in_use)
            .context("cannot empty the cache")?;
        for database in &self.databases {
            database.catalog.purge_retired(&in_use)?;
        }
        Ok(Collected {
            freed,
            dropped_generations: dropped,
        })
    }

    /// Checks the named packages, or else the catalogs, the profile and every package on disk.
    pub fn verify(
        &self,
        database: &Database,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Vec<Verdict>> {
        let turn = self.shelf.turn(reporter)?;
        let installed = self.shelf.package_ids();
        let mut packages = Vec::new();
        for name in names {
            let record = record_of(database, &find(database, name, Mode::Mounted, reporter)?)?;
            packages.push((key_in(database, &record), record));
        }
        if names.is_empty() {
            self.check_catalogs(reporter)?;
            if !self.shelf.stamp().is_empty() {
                self.commit(&turn, self.shelf.state()?)?;
            }
            packages = self.on_disk()?;
        }
        let mut verdicts = Vec::new();
        for (key, record) in packages {
            reporter.busy(format!("checking {}", key.name))?;
            let mended = self.mend(&key, &record, installed.contains(&record.id), reporter);
            verdicts.push(Verdict {
                name: key.name,
                repaired: *mended.as_ref().unwrap_or(&0),
                error: mended.err().map(|error| format!("{error:#}")),
            });
        }
        Ok(verdicts)
    }

    fn check_catalogs(&self, reporter: &mut Reporter<'_>) -> Result<()> {
        for database in &self.databases {
            reporter.busy(format!(
                "checking the catalog of {}",
                database.settings.name
            ))?;
            match database.catalog.check() {
                Err(CatalogError::Rebuilt(_)) => {
                    ensure_catalog(database, Platform::host(), reporter)?
                }
                checked => checked?,
            }
        }
        Ok(())
    }

    /// The packages of every generation, and the known ones of which anything is cached.
    fn on_disk(&self) -> Result<Vec<(Key, Record)>> {
        let mut packages = BTreeMap::new();
        for number in self.shelf.state()?.generations {
            for (key, member) in self.shelf.generation(number)?.members() {
                if let Entry::Vacant(free) = packages.entry(member.id) {
                    free.insert((key.clone(), self.record(key, &member.id)?));
                }
            }
        }
        for id in self.store.cached_ids() {
            for database in &self.databases {
                if let Some(listing) = database.catalog.by_id(&id)? {
                    packages
                        .entry(id)
                        .or_insert((key_in(database, &listing.record), listing.record));
                }
            }
        }
        let mut packages: Vec<_> = packages.into_values().collect();
        packages.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(packages)
    }

    /// Returns how many blocks were fetched again. An installed package must be whole.
    fn mend(
        &self,
        key: &Key,
        record: &Record,
        installed: bool,
        reporter: &mut Reporter<'_>,
    ) -> Result<u64> {
        let package = self.open(key, record)?;
        let mut report = reporter.counting(key.name.as_str(), package.len());
        if installed {
            let checked = package.download(&mut report)?;
            Ok(checked.damaged + checked.absent)
        } else {
            Ok(package.verify(&mut report)?.damaged)
        }
    }
}

fn key_in(database: &Database, record: &Record) -> Key {
    Key {
        database: database.settings.name.clone(),
        name: record.name.clone(),
    }
}
