//! What a server serves: a tree for each mount, and the service that the commands reach.

use std::collections::HashSet;
use std::fs;
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::updates;
use crate::daemon::interim::Service;
use crate::daemon::link::Start;
use crate::daemon::plan::{Plan, Shows};
use crate::database::Database;
use crate::fuse::Content;
use crate::mounts::Site;
use crate::name::Platform;
use crate::pkgfs::{self, PackageTree};
use crate::tree::{Tree, Wait};
use crate::views::View;

/// In the data directory.
const UNSIGNED: &str = "unsigned";

pub struct Trees {
    service: Arc<Service>,
    /// In the order of the plan's mounts.
    trees: Vec<(Arc<dyn Tree>, Content)>,
    packages: Vec<Arc<Packages>>,
    /// When to check for updates first.
    pub update_due: Duration,
}

/// One database's mount.
struct Packages {
    database: Arc<Database>,
    tree: Arc<PackageTree>,
    site: Site,
    unsigned: Option<PathBuf>,
}

impl Trees {
    pub fn open(plan: &Plan, start: Start) -> Result<Self> {
        let service = Arc::new(Service::open(plan.settings.clone())?);
        let due = service
            .databases()
            .iter()
            .map(|db| updates::due_in(db, start));
        let update_due = due.min().unwrap_or_default();
        let (mut trees, mut packages) = (Vec::new(), Vec::new());
        let database = |name: &str| {
            let found = service
                .databases()
                .iter()
                .find(|db| db.settings.name == name);
            found
                .cloned()
                .with_context(|| format!("no database {name}"))
        };
        for mount in &plan.mounts {
            let view = match &mount.shows {
                Shows::Database(name) => {
                    let unsigned = plan.load_unsigned && packages.is_empty();
                    let unsigned = unsigned.then(|| plan.settings.data.join(UNSIGNED));
                    let opened = Packages::open(database(name)?, &mount.site, unsigned, start)?;
                    trees.push((opened.tree.clone() as Arc<dyn Tree>, Content::Lasting));
                    packages.push(Arc::new(opened));
                    continue;
                }
                Shows::File(file) if start.is_first() => View::of_file(file, start.generation)?,
                Shows::File(file) => View::resume_file(file, start.generation),
                Shows::View(name) => anyhow::bail!("no view {name}"),
            };
            trees.push((Arc::new(view), Content::Passing));
        }
        Ok(Self {
            service,
            trees,
            packages,
            update_due,
        })
    }

    pub fn each(&self) -> impl Iterator<Item = (Arc<dyn Tree>, Content)> {
        self.trees.iter().cloned()
    }

    pub fn service(&self) -> Arc<Service> {
        Arc::clone(&self.service)
    }

    pub fn databases(&self) -> Vec<Arc<Database>> {
        (self.packages.iter())
            .map(|packages| Arc::clone(&packages.database))
            .collect()
    }

    /// A tree notices unsigned packages by itself, but an overlay on it has to be told.
    pub fn watch_unsigned(&self) -> Result<()> {
        for packages in self.packages.iter().filter(|it| it.site.overlay.is_some()) {
            if let Some(folder) = &packages.unsigned {
                let packages = Arc::clone(packages);
                on_change(folder, move || packages.show_names())
                    .with_context(|| format!("cannot watch {}", folder.display()))?;
            }
        }
        Ok(())
    }
}

impl Packages {
    fn open(
        database: Arc<Database>,
        site: &Site,
        unsigned: Option<PathBuf>,
        start: Start,
    ) -> Result<Self> {
        if start.is_first() {
            database.ensure(Platform::host(), Wait::Yes)?;
        }
        if start.afresh
            && let Err(error) = database.catalog.purge_retired(&HashSet::new())
        {
            log::info!("withdrawn packages stay in the catalog for now: {error}");
        }
        if let Some(folder) = &unsigned {
            let shown = folder.display();
            fs::create_dir_all(folder).with_context(|| format!("cannot create {shown}"))?;
            if start.is_first() {
                log::warn!(
                    "unsigned packages in {shown} are served unchecked, and win over signed ones"
                );
            }
        }
        let options = pkgfs::Options {
            unsigned: unsigned.clone(),
            inherited: !start.is_first(),
        };
        Ok(Self {
            tree: Arc::new(PackageTree::new(Arc::clone(&database), options)),
            database,
            site: site.clone(),
            unsigned,
        })
    }

    /// Returns when every name in the mount means what it now should.
    fn show_names(&self) {
        self.tree.settle();
        if let Some(overlay) = &self.site.overlay
            && let Err(error) = overlay.forget_names(&self.site)
        {
            log::error!("{error:#}");
        }
    }
}

fn on_change(folder: &Path, changed: impl Fn() + Send + 'static) -> Result<()> {
    let watcher = inotify::init(CreateFlags::CLOEXEC)?;
    let kinds =
        WatchFlags::CREATE | WatchFlags::CLOSE_WRITE | WatchFlags::MOVE | WatchFlags::DELETE;
    inotify::add_watch(&watcher, folder, kinds)?;
    thread::Builder::new()
        .name("unsigned".into())
        .spawn(move || {
            let mut events = [MaybeUninit::<u8>::uninit(); 16 << 10];
            while rustix::io::retry_on_intr(|| rustix::io::read(&watcher, &mut events).map(drop))
                .is_ok()
            {
                changed();
            }
        })?;
    Ok(())
}
