//! `verify`: checks the catalogs and the packages on disk, and repairs them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Installer;
use super::closure::Mode;
use super::generation::Key;
use super::lookup::{ensure_catalog, record_of};
use super::progress::Reporter;
use super::select::select;
use crate::catalog::CatalogError;
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::name::{FullName, Platform};

/// The result of checking one package.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VerifyResult {
    pub name: FullName,
    /// How many blocks were damaged or lost, and were fetched again.
    pub repaired: u64,
    /// Why the package could not be repaired.
    pub error: Option<String>,
}

impl Installer {
    /// Checks the named packages, or else the catalogs, the profile and every package on disk.
    pub fn verify(
        &self,
        database: &Database,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Vec<VerifyResult>> {
        let lock = self.state_dir.lock(reporter)?;
        let installed = self.state_dir.package_ids()?;
        let mut packages = Vec::new();
        for name in names {
            let record = record_of(database, &select(database, name, Mode::Mounted, reporter)?)?;
            packages.push((key_in(database, &record), record));
        }
        if names.is_empty() {
            self.check_catalogs(reporter)?;
            if !self.state_dir.state_id()?.is_empty() {
                self.commit(&lock, self.state_dir.state()?)?;
            }
            packages = self.packages_on_disk()?;
        }
        let mut results = Vec::new();
        for (key, record) in packages {
            reporter.busy(format!("checking {}", key.name))?;
            let repaired = self.repair(&key, &record, installed.contains(&record.id), reporter);
            // A cancelled check says nothing about the package.
            let repaired = match repaired {
                Err(error) if Failure::of(&error).kind == ErrorKind::Cancelled => {
                    return Err(error);
                }
                repaired => repaired,
            };
            results.push(VerifyResult {
                name: key.name,
                repaired: *repaired.as_ref().unwrap_or(&0),
                error: repaired.err().map(|error| format!("{error:#}")),
            });
        }
        Ok(results)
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
    fn packages_on_disk(&self) -> Result<Vec<(Key, Record)>> {
        let mut packages = BTreeMap::new();
        for number in self.state_dir.state()?.generations {
            for (key, member) in self.state_dir.generation(number)?.members() {
                if let Entry::Vacant(free) = packages.entry(member.id) {
                    free.insert((key.clone(), self.record(key, &member.id)?));
                }
            }
        }
        for id in self.store.cached_ids()? {
            for database in &self.databases {
                if let Some(entry) = database.catalog.by_id(&id)? {
                    packages
                        .entry(id)
                        .or_insert((key_in(database, &entry.record), entry.record));
                }
            }
        }
        let mut packages: Vec<_> = packages.into_values().collect();
        packages.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(packages)
    }

    /// Returns how many blocks were fetched again. Absent blocks of an installed package count too.
    fn repair(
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
