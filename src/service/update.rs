//! Updates the catalogs, and the installed packages that follow them.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::Service;
use crate::catalog::Changes;
use crate::database::Database;
use crate::install::{self, ChangeMode, ChangeSummary, Reporter};
use crate::name::{FullName, Platform};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Updated {
    pub catalogs: Vec<CatalogUpdate>,
    /// Present if a name that installed packages use has moved.
    pub installed: Option<ChangeSummary>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CatalogUpdate {
    pub database: String,
    #[serde(flatten)]
    pub changes: Changes,
}

impl Service {
    pub(super) fn update(&self, db: Option<&str>, reporter: &mut Reporter<'_>) -> Result<Updated> {
        let (catalogs, failures) = self.update_catalogs(db, reporter)?;
        let mut updated = Updated {
            catalogs,
            ..Updated::default()
        };
        if !updated.catalogs.is_empty() {
            match self.installer.follow_moved_prefixes(reporter) {
                Ok(Some(mut outcome)) => {
                    updated.warnings.append(&mut outcome.warnings);
                    updated.installed = outcome.changed.then_some(outcome);
                }
                Ok(None) => {}
                Err(error) => updated.warnings.push(format!(
                    "the names that installed packages use stay where they are until the next update: {error:#}"
                )),
            }
        }
        // Even if nothing changed here: the mounts may not yet show an update that ran at the same time.
        self.names_changed();
        if !failures.is_empty() {
            bail!("{}", failures.join("\n  "));
        }
        Ok(updated)
    }

    pub(super) fn upgrade(
        &self,
        db: Option<&str>,
        names: &[String],
        download: ChangeMode,
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let (catalogs, failures) = self.update_catalogs(db, reporter)?;
        let upgraded = self.installer.upgrade(db, names, download, reporter);
        if catalogs.iter().any(|catalog| catalog.changes.changed) {
            self.names_changed();
        }
        let mut outcome = upgraded?;
        let stale = |failure| format!("using the stored catalog: {failure}");
        outcome
            .warnings
            .splice(..0, failures.into_iter().map(stale));
        let leaves = |name: &FullName| outcome.removed.iter().any(|gone| gone.name == *name);
        let mut kept = self.list(db)?;
        kept.retain(|package| package.withdrawn && !leaves(&package.full_name));
        outcome.warnings.extend(kept.iter().map(|package| {
            format!(
                "{} stays installed, though the repository has withdrawn it",
                package.full_name
            )
        }));
        Ok(outcome)
    }

    /// Only a daemon knows which of the packages that earlier updates retired are still in use.
    fn forget_retired(&self, database: &Database) -> Result<()> {
        if let Some(mounts) = self.mounts() {
            database.catalog.purge_retired(&mounts.held()?)?;
        }
        Ok(())
    }

    /// This machine's platform and every other that is held. One's failure does not stop the rest.
    fn update_catalogs(
        &self,
        db: Option<&str>,
        reporter: &mut Reporter<'_>,
    ) -> Result<(Vec<CatalogUpdate>, Vec<String>)> {
        let (mut updates, mut failures) = (Vec::new(), Vec::new());
        for database in &self.databases {
            let name = &database.settings.name;
            if db.is_some_and(|db| db != name) {
                continue;
            }
            if let Err(error) = self.forget_retired(database) {
                log::info!("cannot forget retired packages: {error:#}");
            }
            let others = database
                .catalog
                .platforms()?
                .into_iter()
                .filter(|&other| other != Platform::host());
            for platform in [Platform::host()].into_iter().chain(others) {
                match install::update_catalog(database, platform, reporter) {
                    Ok(changes) => updates.push(CatalogUpdate {
                        database: name.clone(),
                        changes,
                    }),
                    Err(error) => failures.push(format!("{error:#}")),
                }
            }
        }
        Ok((updates, failures))
    }
}
