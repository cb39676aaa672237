//! Decides where the packages' files come from, the mount or unpacked trees, and whether they need
//! a namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::automount::{MountDuration, MountPoints};
use super::temporary_mount::TemporaryMount;
use super::{Launch, Namespace};
use crate::daemon::{Client, Watch, other_release};
use crate::error::Failure;
use crate::install::{Key, Reporter};
use crate::sandbox::mount_point_of;
use crate::service::{Environment, EnvironmentMember, Request, Response, Service};
use crate::settings::{DEFAULT_DATABASE, Settings};
use crate::unpacked::{self, TreePackage};

/// When a program gets a namespace with the packages at `/pkg`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NamespaceUse {
    Always,
    IfNeeded,
    Never,
}

/// Prepares launches from one data directory.
pub struct Launcher<'a> {
    pub data: PathBuf,
    /// The database that the user named.
    pub db: Option<String>,
    /// Called only if no daemon runs, or the running one has no databases.
    pub settings: Box<dyn Fn() -> Result<Settings> + 'a>,
    /// The flags that set a new daemon's log level.
    pub verbosity: Vec<String>,
}

/// A launch whose packages are in place.
pub struct Prepared {
    pub launch: Launch,
    /// The folders of the packages.
    pub roots: Vec<PathBuf>,
    /// The names on the mount that the packages use, each with the folder that it should lead to.
    pub prefixes: Vec<(PathBuf, PathBuf)>,
    /// The unpacked trees that this process holds.
    pub trees: Vec<PathBuf>,
    pub(super) data: PathBuf,
    pub(super) temporary_mount: Option<TemporaryMount>,
}

impl Launcher<'_> {
    /// `request` is one that is answered with an [`Environment`].
    pub fn prepare(
        &self,
        request: Request,
        namespace: NamespaceUse,
        duration: MountDuration,
        watch: Watch<'_>,
    ) -> Result<Prepared> {
        let (db, mut temporary_mount) = (self.db.as_deref(), None);
        let why_unpacked = match self.ensure_mounted(duration, &mut temporary_mount, watch)? {
            Ok(points) => {
                let from_daemon = Client::if_running(&self.data, |daemon| {
                    daemon.execute(db, request.clone(), watch)
                })?;
                let environment = into_environment(match from_daemon {
                    Some(response) => response,
                    None => self
                        .open_service(watch)?
                        .execute(db, request.clone(), watch)?,
                })?;
                match environment.differs_on_mount {
                    None => {
                        return Ok(Prepared {
                            temporary_mount,
                            ..self.prepare_on_mount(&environment, points, namespace)?
                        });
                    }
                    Some(difference) => difference,
                }
            }
            Err(error) => Failure::of(&error).cause,
        };
        let service = self.open_service(watch)?;
        let environment = into_environment(service.execute(db, request, watch)?)?;
        let folder = unpacked::folder(&self.data);
        let is_first = !environment.members.is_empty() && fs::create_dir(&folder).is_ok();
        let level = if is_first {
            log::Level::Warn
        } else {
            log::Level::Info
        };
        log::log!(
            level,
            "packages are unpacked into {} and run from there: {why_unpacked}",
            folder.display()
        );
        Ok(Prepared {
            temporary_mount,
            ..self.prepare_unpacked(&service, &environment, namespace, watch)?
        })
    }

    /// A service in this process, with the daemon's settings if one runs.
    fn open_service(&self, watch: Watch<'_>) -> Result<Service> {
        match Client::if_running(&self.data, |daemon| {
            daemon.execute(None, Request::Settings, watch)
        })? {
            Some(Response::Settings(settings)) if !settings.databases.is_empty() => {
                Service::open(settings)
            }
            _ => Service::open((self.settings)()?),
        }
    }

    fn prepare_on_mount(
        &self,
        environment: &Environment,
        points: MountPoints,
        namespace: NamespaceUse,
    ) -> Result<Prepared> {
        let is_at_pkg = points.iter().any(|(name, _)| name == DEFAULT_DATABASE)
            && (points.iter()).all(|(name, point)| *point == mount_point_of(name));
        let needs_namespace =
            |member: &EnvironmentMember| member.needs_ld_cache || member.names_pkg && !is_at_pkg;
        let mut folders = BTreeMap::new();
        for EnvironmentMember { key, .. } in &environment.members {
            let point = points.iter().find(|(name, _)| *name == key.database);
            folders.insert(
                key,
                point
                    .with_context(|| format!("{} is not mounted", key.database))?
                    .1
                    .clone(),
            );
        }
        let shown = namespace
            .applies(environment, needs_namespace)
            .then_some(points);
        let used = (environment.members.iter()).flat_map(EnvironmentMember::names_used);
        let prefixes = used.filter_map(|(name, target)| {
            let folder = folders.get(target)?;
            Some((folder.join(name), folder.join(target.name.as_str())))
        });
        Ok(Prepared {
            prefixes: Vec::from_iter(BTreeSet::from_iter(prefixes)),
            ..self.prepare_in_folders(environment, &folders, shown, namespace)
        })
    }

    fn prepare_unpacked(
        &self,
        service: &Service,
        environment: &Environment,
        namespace: NamespaceUse,
        watch: Watch<'_>,
    ) -> Result<Prepared> {
        let needs_namespace =
            |member: &EnvironmentMember| member.needs_ld_cache || member.names_pkg;
        let has_namespace = namespace.applies(environment, needs_namespace);
        let packages = environment.members.iter().map(|member| TreePackage {
            key: &member.key,
            id: member.id,
            uses: &member.uses,
            is_below_pkg: has_namespace
                && (namespace == NamespaceUse::Always || needs_namespace(member)),
        });
        let (mut folders, mut trees, mut shown) = (BTreeMap::new(), Vec::new(), BTreeMap::new());
        for packages in unpacked::group(packages) {
            let tree = service.unpack(&packages, &mut Reporter::new(watch))?;
            let is_below_pkg = packages.iter().any(|package| package.is_below_pkg);
            for TreePackage { key, .. } in packages {
                folders.insert(key, tree.join(&key.database));
                shown
                    .extend(is_below_pkg.then(|| (key.database.clone(), tree.join(&key.database))));
            }
            trees.push(tree);
        }
        let shown = (!shown.is_empty()).then(|| Vec::from_iter(shown));
        Ok(Prepared {
            trees,
            ..self.prepare_in_folders(environment, &folders, shown, namespace)
        })
    }

    /// `folders` has each package's parent folder, and `shown` what a namespace is to show at `/pkg`.
    fn prepare_in_folders(
        &self,
        environment: &Environment,
        folders: &BTreeMap<&Key, PathBuf>,
        shown: Option<MountPoints>,
        namespace: NamespaceUse,
    ) -> Prepared {
        let root_of = |key: &Key| {
            let folder = folders.get(key).cloned().unwrap_or_default();
            folder.join(key.name.as_str())
        };
        let roots = Vec::from_iter(environment.members.iter().map(|it| root_of(&it.key)));
        let mut launch = match namespace {
            NamespaceUse::Always => Launch::at_pkg(&self.data, environment),
            // These paths are valid outside the namespace too, where a program may record them.
            _ => Launch::new(&self.data, environment, root_of),
        };
        launch.namespace = shown.map(|databases| Namespace {
            databases,
            default_database: environment.database.clone(),
            ld_so_cache: environment.ld_so_cache.clone(),
        });
        Prepared {
            launch,
            roots,
            prefixes: Vec::new(),
            trees: Vec::new(),
            data: self.data.clone(),
            temporary_mount: None,
        }
    }
}

impl NamespaceUse {
    /// Whether to enter a namespace. Warns of a package that needs one and gets none.
    fn applies(
        self,
        environment: &Environment,
        needs_one: impl Fn(&EnvironmentMember) -> bool,
    ) -> bool {
        match (
            self,
            environment.members.iter().find(|member| needs_one(member)),
        ) {
            (Self::Never, Some(member)) => {
                log::warn!(
                    "{} needs /pkg or the packages' ld.so.cache, and may fail without a namespace",
                    member.key.name
                );
                false
            }
            (_, needing) => self == Self::Always || needing.is_some(),
        }
    }
}

fn into_environment(response: Response) -> Result<Environment> {
    let Response::Environment(environment) = response else {
        bail!(other_release());
    };
    ensure!(
        environment.packages.is_empty() || !environment.members.is_empty(),
        other_release()
    );
    Ok(environment)
}
