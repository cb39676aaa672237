//! One database's mount, and keeping the names that it shows current.

use std::collections::HashSet;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, bail};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::retry_on_intr;

use crate::daemon::control::Watch;
use crate::daemon::link::Start;
use crate::daemon::plan::Recording;
use crate::install::{self, Mode, Reporter};
use crate::mounts::Site;
use crate::name::Platform;
use crate::pkgfs::{self, PackageTree, Trace};
use crate::service::{Request, Response, Service};

pub struct Packages {
    pub name: String,
    pub tree: Arc<PackageTree>,
    pub site: Site,
    unsigned: Option<PathBuf>,
}

impl Packages {
    pub fn open(
        service: &Service,
        name: &str,
        site: &Site,
        unsigned: Option<PathBuf>,
        recording: Option<&Recording>,
        start: Start,
    ) -> Result<Self> {
        let database = service.database(Some(name))?;
        if start.afresh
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
            trace: recording.map_or(Ok(None), |recording| trace(service, name, recording))?,
        };
        Ok(Self {
            name: name.to_owned(),
            tree: Arc::new(PackageTree::new(Arc::clone(database), options)),
            site: site.clone(),
            unsigned,
        })
    }

    /// Returns when every name in the mount means what it now should.
    pub fn show_names(&self) {
        self.tree.wait_for_names_to_expire();
        if let Some(overlay) = &self.site.overlay
            && let Err(error) = overlay.forget_names(&self.site)
        {
            log::error!("{error:#}");
        }
    }

    /// The tree notices unsigned packages by itself, but an overlay on it has to be told.
    pub fn watch_unsigned(self: &Arc<Self>) {
        if let (Some(folder), Some(_)) = (&self.unsigned, &self.site.overlay) {
            let packages = Arc::clone(self);
            if let Err(error) = on_change(folder, move || packages.show_names()) {
                log::warn!("cannot watch {}: {error}", folder.display());
            }
        }
    }
}

/// Installed packages need no catalog, so a machine that runs from them still starts without one.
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
        _ => bail!(
            "{error:#}\n  no catalog is stored yet, and the first mount needs the repository for it"
        ),
    }
}

/// `None` if the recording is of another database than `name`.
fn trace(service: &Service, name: &str, recording: &Recording) -> Result<Option<Trace>> {
    let database = service.database(recording.database.as_deref())?;
    if database.settings.name != name {
        return Ok(None);
    }
    let unwatched = &mut |_| ControlFlow::Continue(());
    let found = install::find(
        database,
        &recording.name,
        Mode::Mounted,
        &mut Reporter::new(unwatched),
    )?;
    let file = File::options().append(true).open(&recording.file)?;
    Ok(Some(Trace::new(found.first_inode, file)))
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
            while retry_on_intr(|| rustix::io::read(&watcher, &mut events).map(drop)).is_ok() {
                changed();
            }
        })?;
    Ok(())
}
