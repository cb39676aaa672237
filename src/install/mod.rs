//! Installed packages: what they need, their generations, and the profile that links them.

mod change;
mod closure;
mod commit;
mod extract;
mod generation;
mod history;
mod lookup;
mod needs;
mod packages;
mod profile;
mod progress;
mod shelf;
mod step;
mod upkeep;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;

pub use change::{Download, Outcome};
pub use closure::{Closure, Mode};
pub use extract::extract;
pub use generation::{Generation, Key, Member, Via};
pub use history::History;
pub use lookup::{elsewhere, ensure_catalog, find, find_for_use, record_of, update_catalog};
pub use progress::{Progress, Reporter};
pub use shelf::profile_of;
pub use step::{Action, Change, Step};
pub use upkeep::{Collected, Verdict};

use crate::catalog::{Catalog, Holds};
use crate::database::Database;
use crate::store::Store;
use shelf::Shelf;

/// The installed packages of one data directory, across its databases.
pub struct Installer {
    shelf: Shelf,
    databases: Vec<Arc<Database>>,
    store: Arc<Store>,
    /// Where each database is mounted now. The profile's links lead there.
    mount_points: Mutex<BTreeMap<String, PathBuf>>,
}

impl Installer {
    pub fn new(data: &Path, databases: &[Arc<Database>], store: &Arc<Store>) -> Self {
        let shelf = Shelf::new(data);
        for database in databases {
            let (shelf, name) = (shelf.clone(), database.settings.name.clone());
            database.catalog.on_rebuild(move |catalog| {
                if let Err(error) = apply_holds(&shelf, &name, catalog) {
                    log::warn!("cannot restore the installed packages: {error:#}");
                }
            });
        }
        Self {
            shelf,
            databases: databases.to_vec(),
            store: store.clone(),
            mount_points: Mutex::default(),
        }
    }

    /// Refuses what a newer release wrote.
    pub fn check_version(data: &Path) -> Result<()> {
        Shelf::new(data).check_version()
    }

    /// Tells the store and the catalogs what is installed, which another process may have changed,
    /// or a killed one left untold.
    pub fn refresh(&self) -> Result<()> {
        // Processes share the store's list, so one that was overtaken must not have the last word.
        let mut told = None;
        while let Some(ids) =
            Some(self.shelf.package_ids()).filter(|ids| told.as_ref() != Some(ids))
        {
            self.store.set_kept(ids.iter().copied());
            told = Some(ids);
        }
        self.databases.iter().try_for_each(|database| {
            apply_holds(&self.shelf, &database.settings.name, &database.catalog)
        })
    }

    /// Points the profile's links at these mounts.
    pub fn mounted_at(&self, mount_points: BTreeMap<String, PathBuf>) -> Result<()> {
        *self.mount_points.lock() = mount_points.clone();
        let linked = self.shelf.state()?.mount_points;
        let moved =
            |(name, old): (&String, &PathBuf)| mount_points.get(name).is_some_and(|new| new != old);
        let unknown = mount_points.keys().any(|name| !linked.contains_key(name));
        if unknown || linked.iter().any(moved) {
            // A mount does not wait for a download.
            let turn = self
                .shelf
                .try_turn()?
                .context("another command is installing; run `apkg verify` after it")?;
            self.commit(&turn, self.shelf.state()?)?;
        }
        Ok(())
    }

    /// The current generation's number, 0 before the first, and its content.
    pub fn current(&self) -> Result<(u64, Generation)> {
        let number = self.shelf.state()?.current;
        Ok((number, self.shelf.generation(number)?))
    }

    /// The current generation's number, and the steps that made each one that is still kept.
    pub fn generations(&self) -> Result<(u64, Vec<Step>)> {
        let mut state = self.shelf.state()?;
        let kept = &state.generations;
        (state.steps)
            .retain(|step| step.action != Action::Rollback && kept.contains(&step.generation));
        Ok((state.current, state.steps))
    }

    fn configured(&self, name: &str) -> Result<&Arc<Database>> {
        self.database(name).with_context(|| {
            format!("packages of the database \"{name}\" are installed, but it is not configured; add it with `apkg repo add`, or remove them")
        })
    }

    fn database(&self, name: &str) -> Option<&Arc<Database>> {
        self.databases
            .iter()
            .find(|database| database.settings.name == name)
    }
}

fn apply_holds(shelf: &Shelf, database: &str, catalog: &Catalog) -> Result<()> {
    // A second round is for a state that another command committed during the first.
    for _ in 0..3 {
        let stamp = shelf.stamp();
        if catalog.held()? == stamp {
            break;
        }
        let generation = shelf.generation(shelf.state()?.current)?;
        let mut holds = Holds {
            stamp,
            ..Holds::default()
        };
        for (key, member) in generation.members() {
            if key.database == database {
                holds.packages.push(shelf.package(&member.id)?.record);
            }
            for edge in member
                .uses
                .iter()
                .filter(|edge| edge.target.database == database)
            {
                match (&edge.via, generation.member(&edge.target)) {
                    (Via::Name(prefix), Some(target)) => {
                        holds.bindings.insert(prefix.clone(), target.id);
                    }
                    (Via::Library(_), Some(target)) => {
                        holds.linked.insert(target.id);
                    }
                    _ => {}
                }
            }
        }
        catalog.hold(&holds)?;
    }
    Ok(())
}
