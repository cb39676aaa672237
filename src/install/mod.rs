//! Installed packages: what they need, their generations, and the profile that links them.

mod change;
mod closure;
mod commit;
mod extract;
mod gc;
mod generation;
mod history;
mod history_entry;
mod json_file;
mod lookup;
mod packages;
mod profile;
mod progress;
mod projects;
mod queries;
mod requests;
mod select;
mod state_dir;
mod suggestions;
mod verify;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use crate::references::Via;
pub use change::{ChangeMode, ChangeSummary};
pub use closure::{Closure, Mode};
pub use extract::{Permissions, copy_image, extract};
pub use gc::GcResult;
pub use generation::{Edge, Generation, Key, Member};
pub use history::History;
pub use history_entry::{Action, Change, HistoryEntry};
pub use lookup::{ensure_catalog, find, record_of, update_catalog};
pub use packages::needs_ld_cache;
pub use progress::{Progress, Reporter};
pub use queries::{installed_provider, last_mount_points, state_id};
pub use select::{no_selection, select, select_for_use};
pub use state_dir::profile_path;
pub use suggestions::other_databases_hint;
pub use verify::VerifyResult;

use crate::catalog::{Catalog, InstalledSet};
use crate::database::Database;
use crate::store::Store;
use state_dir::StateDir;

/// The installed packages of one data directory, across its databases.
pub struct Installer {
    state_dir: StateDir,
    databases: Vec<Arc<Database>>,
    store: Arc<Store>,
    /// Where each database is mounted now. The profile's links lead there.
    mount_points: Mutex<BTreeMap<String, PathBuf>>,
}

impl Installer {
    pub fn new(data: &Path, databases: &[Arc<Database>], store: &Arc<Store>) -> Self {
        let state_dir = StateDir::new(data);
        for database in databases {
            let (state_dir, name) = (state_dir.clone(), database.settings.name.clone());
            database.catalog.on_rebuild(move |catalog| {
                if let Err(error) = copy_installed_to_catalog(&state_dir, &name, catalog) {
                    log::warn!("cannot restore the installed packages: {error:#}");
                }
            });
        }
        Self {
            state_dir,
            databases: databases.to_vec(),
            store: store.clone(),
            mount_points: Mutex::default(),
        }
    }

    /// Refuses what a newer release wrote.
    pub fn check_version(data: &Path) -> Result<()> {
        StateDir::new(data).check_version()
    }

    /// Copies the list of installed packages to the store and the catalogs. Their copies can be out
    /// of date after another process changed it, or was killed.
    pub fn refresh(&self) -> Result<()> {
        // Another process may change the list meanwhile, so repeat until it is stable.
        let mut written = None;
        loop {
            let ids = self.state_dir.package_ids()?;
            if written.as_ref() == Some(&ids) {
                break;
            }
            self.store.set_kept(ids.iter().copied());
            written = Some(ids);
        }
        self.databases.iter().try_for_each(|database| {
            copy_installed_to_catalog(&self.state_dir, &database.settings.name, &database.catalog)
        })
    }

    /// Points the profile's links at these mounts.
    pub fn mounted_at(&self, mount_points: BTreeMap<String, PathBuf>) -> Result<()> {
        *self.mount_points.lock() = mount_points.clone();
        let linked = self.state_dir.state()?.mount_points;
        let moved =
            |(name, old): (&String, &PathBuf)| mount_points.get(name).is_some_and(|new| new != old);
        let unknown = mount_points.keys().any(|name| !linked.contains_key(name));
        if unknown || linked.iter().any(moved) {
            // Mounting must not wait for another command's download.
            let lock = self
                .state_dir
                .try_lock()?
                .context("another command is installing; run `apkg verify` after it")?;
            self.commit(&lock, self.state_dir.state()?)?;
        }
        Ok(())
    }

    /// The current generation's number, 0 before the first, and its content.
    pub fn current(&self) -> Result<(u64, Generation)> {
        let number = self.state_dir.state()?.current;
        Ok((number, self.state_dir.generation(number)?))
    }

    /// The current generation's number, and the history entry that made each generation still kept.
    pub fn generations(&self) -> Result<(u64, Vec<HistoryEntry>)> {
        let mut state = self.state_dir.state()?;
        let kept = &state.generations;
        (state.steps)
            .retain(|step| step.action != Action::Rollback && kept.contains(&step.generation));
        Ok((state.current, state.steps))
    }

    fn required_database(&self, name: &str) -> Result<&Arc<Database>> {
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

/// Gives the catalog the packages of the current generation and of the installed projects, and the
/// prefixes through which the generation's refer to each other.
fn copy_installed_to_catalog(
    state_dir: &StateDir,
    database: &str,
    catalog: &Catalog,
) -> Result<()> {
    // Another command may commit meanwhile, so compare again after each copy.
    for _ in 0..3 {
        let id = state_dir.state_id()?;
        if catalog.installed_set_id()? == id {
            break;
        }
        let state = state_dir.state()?;
        let generation = state_dir.generation(state.current)?;
        let mut installed = InstalledSet {
            id,
            ..InstalledSet::default()
        };
        for (key, member) in generation.members() {
            if key.database == database {
                installed
                    .packages
                    .push(state_dir.package(&member.id)?.record);
            }
            for edge in member
                .uses
                .iter()
                .filter(|edge| edge.target.database == database)
            {
                match (&edge.via, generation.member(&edge.target)) {
                    (Via::Name(prefix), Some(target)) => {
                        installed.bindings.insert(prefix.clone(), target.id);
                    }
                    (Via::Library(_), Some(target)) => {
                        installed.linked.insert(target.id);
                    }
                    _ => {}
                }
            }
        }
        // The mount has one package for each name. A project that loses it gets unpacked packages.
        for (key, id) in state
            .projects
            .iter()
            .rev()
            .flat_map(|project| &project.packages)
        {
            if key.database == database
                && installed
                    .packages
                    .iter()
                    .all(|other| other.name != key.name)
            {
                installed.packages.push(state_dir.package(id)?.record);
            }
        }
        catalog.set_installed(&installed)?;
    }
    Ok(())
}
