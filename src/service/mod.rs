//! Everything that a command asks of a data directory, the same with or without a daemon.

mod data;
mod environment;
mod find;
mod lock;
mod locked;
mod preview;
mod request;
mod status;
mod update;

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result, bail};

pub use crate::install::Progress;
pub use data::check_version;
pub use environment::{Environment, EnvironmentMember};
pub use find::{Info, Installed};
pub use request::{Request, Response};
pub use status::{CatalogStatus, Status};
pub use update::Updated;

use crate::catalog::CatalogError;
use crate::database::Database;
use crate::install::{ChangeMode, ChangeSummary, Installer, Reporter};
use crate::name::Platform;
use crate::settings::Settings;
use crate::store::Store;
use crate::trust::Digest;
use crate::unpacked::{self, TreePackage};

/// What a daemon's mounts add to the answers, and what they must be told.
pub trait Mounts: Send + Sync {
    /// Where the database's packages appear, if they do.
    fn mount_point(&self, database: &str) -> Option<PathBuf>;

    /// Every mount point, the views' too.
    fn all(&self) -> Vec<PathBuf>;

    /// The withdrawn and replaced packages that programs may still be reading.
    fn held(&self) -> Result<HashSet<Digest>>;

    /// A catalog or the installed set has changed. Returns when the mounts show it.
    fn names_changed(&self);
}

/// One data directory, opened: its databases, its store and what is installed.
pub struct Service {
    settings: Settings,
    store: Arc<Store>,
    databases: Vec<Arc<Database>>,
    installer: Installer,
    environments: environment::EnvironmentCache,
    mounts: OnceLock<Weak<dyn Mounts>>,
}

impl Service {
    /// Makes the data directory if there is none. Fetches nothing.
    pub fn open(settings: Settings) -> Result<Self> {
        data::prepare(&settings.data)?;
        let store = Store::new(&settings);
        let image_cache = Arc::default();
        let databases: Vec<_> = (settings.databases.iter())
            .map(|database| Database::open(&settings, database, &store, &image_cache))
            .collect::<Result<_, _>>()?;
        data::avoid_inodes_in_use(&settings.data, &databases)?;
        let installer = Installer::new(&settings.data, &databases, &store);
        // Packages that are not installed can still be used.
        if let Err(error) = installer.refresh() {
            log::warn!("{error:#}");
        }
        Ok(Self {
            settings,
            store,
            databases,
            installer,
            environments: environment::EnvironmentCache::default(),
            mounts: OnceLock::new(),
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn databases(&self) -> &[Arc<Database>] {
        &self.databases
    }

    /// The database of that name, or else the first.
    pub fn database(&self, name: Option<&str>) -> Result<&Arc<Database>> {
        if self.databases.is_empty() {
            bail!(
                "the daemon of this data directory only shows views; pass another --data, or run `apkg unmount`"
            );
        }
        let is_meant =
            |database: &&Arc<Database>| name.is_none_or(|name| database.settings.name == name);
        self.databases.iter().find(is_meant).with_context(|| {
            let known: Vec<_> = self
                .databases
                .iter()
                .map(|known| known.settings.name.as_str())
                .collect();
            format!(
                "the daemon serves no database \"{}\", only: {}; mount again to add one",
                name.unwrap_or_default(),
                known.join(", ")
            )
        })
    }

    /// Makes this the service of a daemon, and points the profile at its mounts.
    pub fn attach(&self, mounts: &Arc<impl Mounts + 'static>) {
        self.mounts
            .get_or_init(|| Arc::downgrade(mounts) as Weak<dyn Mounts>);
        let names = self
            .databases
            .iter()
            .map(|database| &database.settings.name);
        let mount_points = names.filter_map(|name| Some((name.clone(), mounts.mount_point(name)?)));
        if let Err(error) = self.installer.mounted_at(mount_points.collect()) {
            log::warn!("cannot point the profile at the mounts: {error:#}");
        }
    }

    /// The tree that has `packages` as plain files. It stays while this process and its programs run.
    pub fn unpack(
        &self,
        packages: &[TreePackage<'_>],
        reporter: &mut Reporter<'_>,
    ) -> Result<PathBuf> {
        let _holds = Vec::from_iter(packages.iter().map(|package| self.store.hold(package.id)));
        unpacked::ensure(&self.settings.data, &self.installer, packages, reporter)
    }

    fn mounts(&self) -> Option<Arc<dyn Mounts>> {
        self.mounts.get()?.upgrade()
    }

    /// `db` is the database that the user named, if any. A `Break` from `progress` cancels.
    pub fn execute(
        &self,
        db: Option<&str>,
        request: Request,
        progress: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Response> {
        let reporter = &mut Reporter::new(progress);
        let catalog_before = self.catalog_version_if_served(db, &request);
        let result = match self.answer(db, &request, reporter) {
            Err(error)
                if request.is_repeatable()
                    && matches!(error.downcast_ref(), Some(CatalogError::Rebuilt(_))) =>
            {
                self.answer(db, &request, reporter)
            }
            result => result,
        };
        if catalog_before != self.catalog_version_if_served(db, &request) {
            self.names_changed();
        }
        result
    }

    /// The catalog's version, if `request` can fetch a newer one that mounts then have to show.
    fn catalog_version_if_served(&self, db: Option<&str>, request: &Request) -> Option<String> {
        self.mounts().filter(|_| request.selects_packages())?;
        let state = self.database(db).ok()?.catalog.state(Platform::host());
        Some(state.ok()??.version)
    }

    fn answer(
        &self,
        db: Option<&str>,
        request: &Request,
        reporter: &mut Reporter<'_>,
    ) -> Result<Response> {
        if !matches!(request, Request::Status) {
            self.database(db)?;
        }
        let (database, installer) = (|| self.database(db), &self.installer);
        let download = |&dry_run| {
            if dry_run {
                ChangeMode::DryRun
            } else {
                ChangeMode::Apply
            }
        };
        Ok(match request {
            Request::Settings => Response::Settings(self.settings.clone()),
            Request::Status => Response::Status(self.status()?),
            Request::Update => Response::Updated(self.update(db, reporter)?),
            Request::Resolve(name) => {
                Response::Names(vec![find::resolve(database()?, name, reporter)?])
            }
            Request::Which(command) => {
                Response::Names(find::which(database()?, command, reporter)?)
            }
            Request::Search(word) => Response::Matches(find::search(database()?, word, reporter)?),
            Request::Complete(start) => Response::Words(find::complete(database()?, start)?),
            Request::Info(name) => {
                Response::Info(Box::new(self.info(database()?, name, reporter)?))
            }
            Request::Environment(names) => {
                Response::Environment(self.environment(db, names, reporter)?)
            }
            Request::Lock(request) => Response::Locked(self.lock(db, request, reporter)?),
            Request::LockedEnvironment(packages) => {
                Response::Environment(self.locked_environment(db, packages, reporter)?)
            }
            Request::InstallLocked {
                lock,
                packages,
                dry_run,
            } => {
                let records = self.locked_records(packages, reporter)?;
                self.respond_to_change(installer.install_project(
                    lock,
                    &records,
                    download(dry_run),
                    reporter,
                )?)
            }
            Request::List => Response::Installed(self.list(db)?),
            Request::History => {
                let (current, steps) = installer.generations()?;
                Response::History { current, steps }
            }
            Request::Install { names, dry_run } => self.respond_to_change(installer.install(
                database()?,
                names,
                download(dry_run),
                reporter,
            )?),
            Request::Remove(names) => {
                self.respond_to_change(installer.remove(db, names, reporter)?)
            }
            Request::Upgrade {
                names,
                dry_run: true,
            } => {
                let (preview, _directory) = self.with_copied_catalogs()?;
                Response::Changed(preview.upgrade(db, names, ChangeMode::DryRun, reporter)?)
            }
            Request::Upgrade { names, dry_run } => {
                self.respond_to_change(self.upgrade(db, names, download(dry_run), reporter)?)
            }
            Request::Rollback(number) => {
                self.respond_to_change(installer.rollback(*number, reporter)?)
            }
            Request::Collect { keep } => {
                let in_use = || {
                    self.mounts()
                        .map_or(Ok(HashSet::new()), |mounts| mounts.held())
                };
                let mut collected = installer.collect(*keep, in_use, reporter)?;
                collected.freed +=
                    unpacked::collect_garbage(&self.settings.data, &installer.kept_ids()?)?;
                Response::Collected(collected)
            }
            Request::Verify(names) => {
                Response::Verdicts(installer.verify(database()?, names, reporter)?)
            }
        })
    }

    /// Waits until the mounts show the change.
    fn respond_to_change(&self, outcome: ChangeSummary) -> Response {
        if outcome.changed {
            self.names_changed();
        }
        Response::Changed(outcome)
    }

    fn names_changed(&self) {
        if let Some(mounts) = self.mounts() {
            mounts.names_changed();
        }
    }
}
