//! One database's mount, and keeping the names that it shows current.

use std::collections::HashSet;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::retry_on_intr;

use crate::daemon::control::Watch;
use crate::daemon::messages::ServerStart;
use crate::daemon::plan::{Plan, Recording, RunMode};
use crate::error::WithHint;
use crate::install::{self, Mode, Reporter};
use crate::mounts::MountSpec;
use crate::name::Platform;
use crate::pkgfs::{self, MountPath, PackageTree, Trace};
use crate::service::{Request, Response, Service};

/// A database's package tree, and where it is mounted.
pub struct DatabaseMount {
    pub name: String,
    pub tree: Arc<PackageTree>,
    pub spec: MountSpec,
    /// The folder of unsigned packages, with `--load-unsigned`.
    unsigned: Option<PathBuf>,
}

impl DatabaseMount {
    pub fn open(
        service: &Service,
        name: &str,
        spec: &MountSpec,
        unsigned: Option<PathBuf>,
        plan: &Plan,
        start: ServerStart,
    ) -> Result<Self> {
        let database = service.database(Some(name))?;
        if start.no_inodes_cached
            && let Err(error) = database.catalog.purge_retired(&HashSet::new())
        {
            log::info!("withdrawn packages stay in the catalog for now: {error}");
        }
        if let Some(folder) = unsigned.as_ref().filter(|_| start.is_first()) {
            let shown = folder.display();
            fs::create_dir_all(folder).with_context(|| format!("cannot create {shown}"))?;
            log::warn!(
                "unsigned packages in {shown} are served unchecked, and win over signed ones"
            );
        }
        let options = pkgfs::Options {
            unsigned: unsigned.clone(),
            inherited: !start.is_first(),
            trace: (plan.recording.as_ref())
                .map_or(Ok(None), |it| open_trace(service, name, it))?,
            mount_path: match plan.run_mode {
                RunMode::Private => MountPath::OfPrograms(spec.point.clone()),
                _ => MountPath::Own(spec.point.clone()),
            },
        };
        Ok(Self {
            name: name.to_owned(),
            tree: PackageTree::new(Arc::clone(database), options),
            spec: spec.clone(),
            unsigned,
        })
    }

    /// Returns when the kernel no longer caches what a name meant before the catalog changed.
    pub fn expire_cached_names(&self) {
        self.tree.wait_for_names_to_expire();
        if let Some(overlay) = &self.spec.overlay
            && let Err(error) = overlay.drop_cached_names(&self.spec)
        {
            log::error!("{error:#}");
        }
    }

    /// The tree notices unsigned packages by itself, but an overlay caches names until it is
    /// remounted. So this watches their folder.
    pub fn watch_unsigned(self: &Arc<Self>) {
        if let (Some(folder), Some(_)) = (&self.unsigned, &self.spec.overlay) {
            let mount = Arc::clone(self);
            if let Err(error) = on_change(folder, move || mount.expire_cached_names()) {
                log::warn!("cannot watch {}: {error}", folder.display());
            }
        }
    }
}

/// Fetches the first catalog if none is stored. A failure is only a warning if packages are
/// installed: they need no catalog, and the machine may run from them.
pub fn ensure_catalog(service: &Service, name: &str, watch: Watch<'_>) -> Result<()> {
    let (database, host) = (service.database(Some(name))?, Platform::host());
    let Err(error) = install::ensure_catalog(database, host, &mut Reporter::new(watch)) else {
        return Ok(());
    };
    if database.catalog.untrusted_signer(host)?.is_some() {
        return Err(error);
    }
    match service.execute(Some(name), Request::List, watch) {
        Ok(Response::Installed(installed)) if !installed.is_empty() => {
            log::warn!("{name} shows only the installed packages for now: {error:#}");
            Ok(())
        }
        Err(unreadable) => Err(error).hint(format!("and the installed packages: {unreadable:#}")),
        Ok(_) => Err(error)
            .hint("no catalog is stored yet, and the first mount needs the repository for it"),
    }
}

/// `None` if the recording is of another database than `name`.
fn open_trace(service: &Service, name: &str, recording: &Recording) -> Result<Option<Trace>> {
    let database = service.database(recording.database.as_deref())?;
    if database.settings.name != name {
        return Ok(None);
    }
    let ignore_progress = &mut |_| ControlFlow::Continue(());
    let found = install::select(
        database,
        &recording.name,
        Mode::Mounted,
        &mut Reporter::new(ignore_progress),
    )?;
    let file = File::options().append(true).open(&recording.file)?;
    Ok(Some(Trace::new(found.first_inode, file)))
}

/// Calls `changed`, on a new thread, whenever a file in `folder` is written, moved or removed.
fn on_change(folder: &Path, changed: impl Fn() + Send + 'static) -> Result<()> {
    let watcher = inotify::init(CreateFlags::CLOEXEC)?;
    let kinds =
        WatchFlags::CREATE | WatchFlags::CLOSE_WRITE | WatchFlags::MOVE | WatchFlags::DELETE;
    inotify::add_watch(&watcher, folder, kinds)?;
    thread::Builder::new()
        .name("unsigned".into())
        .spawn(move || {
            let mut events = [MaybeUninit::<u8>::uninit(); 16 << 10];
            while retry_on_intr(|| rustix::io::read(&watcher, &mut events).map(drop)).is_ok() {
                changed();
            }
        })?;
    Ok(())
}
