//! Finds the data directory's mounts, and mounts if there are none.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::Launcher;
use super::temporary_mount::{self, Lease, TemporaryMount};
use crate::config::on_or_off;
use crate::daemon::{Client, Layout, Startup, Watch};
use crate::install;
use crate::mounts::{self, MountOptions, table};
use crate::settings::default_base;

/// Each database's name and mount point.
pub type MountPoints = Vec<(String, PathBuf)>;

/// How long an automatic mount stays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MountDuration {
    /// For shims, which start programs again and again.
    UntilUnmounted,
    /// For `run`, which leaves nothing behind.
    WhileCommandRuns,
}

/// The base that `APKG_BASE` names.
pub fn configured_base() -> Option<PathBuf> {
    env::var_os("APKG_BASE")
        .filter(|base| !base.is_empty())
        .map(PathBuf::from)
}

fn is_fuse_allowed() -> Result<bool> {
    match env::var_os("APKG_FUSE").filter(|value| !value.is_empty()) {
        Some(value) => {
            on_or_off(&value.to_string_lossy()).or_else(|rule| bail!("APKG_FUSE: {rule}"))
        }
        None => Ok(true),
    }
}

/// Whether `APKG_FUSE` allows mounts, and there is a daemon or this user can open the FUSE device.
pub fn can_use_fuse(data: &Path) -> Result<bool> {
    Ok(is_fuse_allowed()? && (mounts::open_device().is_ok() || Client::connect(data).is_some()))
}

impl Launcher<'_> {
    /// The inner error says why there can be no mount. `temporary` is set if the caller has to end one.
    pub(super) fn ensure_mounted(
        &self,
        duration: MountDuration,
        temporary: &mut Option<TemporaryMount>,
        watch: Watch<'_>,
    ) -> Result<Result<MountPoints>> {
        if !is_fuse_allowed()? {
            return Ok(Err(anyhow::anyhow!("APKG_FUSE is off")));
        }
        let data = &self.data;
        // A user who may not write to the data directory can still use its daemon.
        let lease = Lease::take(data);
        let mounting = temporary_mount::lock_for_mounting(data);
        if duration == MountDuration::UntilUnmounted {
            temporary_mount::keep_mount(data);
        }
        let mut points = find_mounts(data)?;
        let mut has_mounted = false;
        if points.is_none() {
            if let Err(error) = self.mount(duration, watch) {
                return Ok(Err(error));
            }
            (points, has_mounted) = (find_mounts(data)?, true);
        }
        if duration == MountDuration::WhileCommandRuns
            && let Ok(lease) = lease
        {
            *temporary = lease.join_temporary_mount(has_mounted)?;
        }
        drop(mounting);
        Ok(points.context("the daemon's mounts are not visible here"))
    }

    fn mount(&self, duration: MountDuration, watch: Watch<'_>) -> Result<()> {
        mounts::open_device()?;
        ensure!(
            Client::connect(&self.data).is_none(),
            "the running daemon shows no packages here"
        );
        let settings = (self.settings)()?;
        let base = configured_base().or_else(|| last_base(&self.data));
        temporary_mount::forget(&self.data);
        let startup = Startup {
            settings,
            layout: Layout {
                base: base.map_or_else(default_base, Ok)?,
                direct: false,
                builtin_views: false,
                views: Vec::new(),
                options: MountOptions::default(),
            },
            port: None,
            load_unsigned: false,
            stops_after_its_users: true,
            verbosity: self.verbosity.clone(),
        };
        match duration {
            MountDuration::UntilUnmounted => startup.in_background_as_orphan(watch),
            MountDuration::WhileCommandRuns => startup.in_background(watch),
        }
    }
}

/// The daemon's mounts if this process sees them, or those of the `run` that it is inside.
fn find_mounts(data: &Path) -> Result<Option<MountPoints>> {
    let of_daemon = Client::if_running(data, |daemon| Ok(daemon.describe()?.mount_points()))?;
    let are_visible = |points: &MountPoints| {
        !points.is_empty() && points.iter().all(|(_, point)| table::is_mount_point(point))
    };
    if let Some(points) = of_daemon.filter(are_visible) {
        return Ok(Some(points));
    }
    let source = mounts::private_source_of(data);
    let private = table::read()
        .unwrap_or_default()
        .into_iter()
        .filter(|mount| mount.source == source && mount.is_uppermost());
    let named = private
        .filter_map(|mount| Some((mount.point.file_name()?.to_str()?.to_owned(), mount.point)));
    Ok(Some(named.collect()).filter(are_visible))
}

/// Where the data directory was mounted last. After a move to another machine or path, that place
/// can be gone, or be another data directory's.
fn last_base(data: &Path) -> Option<PathBuf> {
    let (database, point) = install::last_mount_points(data).ok()?.pop_first()?;
    let source = mounts::source_of(data);
    let is_taken = table::read()
        .ok()?
        .iter()
        .any(|mount| mount.point == point && mount.source != source);
    let base = point
        .parent()
        .filter(|base| point.ends_with(&database) && !is_taken && base.is_dir())?;
    Some(base.to_owned())
}
