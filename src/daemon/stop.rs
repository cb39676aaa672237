//! `apkg unmount`: ending a daemon, or clearing what one has left behind.

use std::os::fd::AsFd;
use std::path::{self, Path};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::process::{PidfdFlags, pidfd_open};

use super::control::{Client, Description, unless_ended};
use super::poll::wait_readable;
use crate::error::Failure;
use crate::mounts::table::{self, Mount};
use crate::mounts::{self, IfBusy, data_of, source_of};

const USUAL_EXIT_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough for a daemon that has commands to stop first.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

/// Unmounts what is at or under `base`; without one, all that belongs to `data`.
pub fn unmount(data: &Path, base: Option<&Path>, if_busy: IfBusy) -> Result<()> {
    let base = base.map(|base| base.canonicalize().or_else(|_| path::absolute(base)));
    let base = base.transpose()?;
    let own_source = source_of(data);
    let is_selected = |mount: &Mount| match &base {
        Some(base) => mount.point == *base || mount.point.parent() == Some(base),
        // The directory may have been moved since, and have left a symlink.
        None => data_of(&mount.source).is_some_and(|data| source_of(data) == own_source),
    };
    let find = || -> Result<Vec<Mount>> {
        let table = table::read()?.into_iter().rev();
        Ok(table.filter(|it| it.is_apkg() && is_selected(it)).collect())
    };

    let found = find()?;
    let mut found_any = !found.is_empty();
    let mut stopped = Vec::new();
    let mut directories: Vec<_> = found.iter().filter_map(|it| data_of(&it.source)).collect();
    directories.push(data);
    for client in directories.into_iter().filter_map(Client::connect) {
        let Some(daemon) = unless_ended(client.describe())? else {
            continue;
        };
        let has_mount = |base: &Path| daemon.sites.iter().any(|spec| spec.visible_point() == base);
        if base
            .as_ref()
            .is_none_or(|it| *it == daemon.base || has_mount(it))
        {
            stopped.extend(stop_daemon(&client, &daemon, if_busy)?);
            found_any = true;
        }
    }
    match (found_any, &base) {
        (true, _) => {
            let mut left = find()?;
            // A bind mount is for whoever made it to unmount.
            left.retain(|mount| {
                !stopped
                    .iter()
                    .any(|it| mount.is_copy_of(it) && mount.point != it.point)
            });
            unmount_directly(left, if_busy)
        }
        (false, Some(base)) => bail!("apkg has nothing mounted at {}", base.display()),
        (false, None) => bail!(
            Failure::other(format!("no daemon is running for {}", data.display()))
                .hint("name the mount's directory, or its --data")
        ),
    }
}

/// Asks the daemon to unmount, and waits for it to exit unless it has someone left to serve.
/// Returns the mounts that it had.
fn stop_daemon(client: &Client, daemon: &Description, if_busy: IfBusy) -> Result<Vec<Mount>> {
    let table = table::read()?;
    let mounts = daemon.sites.iter().flat_map(|spec| spec.mounts_in(&table));
    let mounts: Vec<_> = mounts.collect();
    let is_busy = match mounts::refuse_if_used(&mounts) {
        Err(busy) if if_busy == IfBusy::Fail => return Err(busy),
        result => result.is_err(),
    };
    let process = client.last_process(daemon);
    let process = process.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    unless_ended(client.unmount(if_busy))?;
    let Some(process) = process.filter(|_| !is_busy) else {
        return Ok(mounts);
    };
    let exits_within = |timeout| {
        wait_readable([process.as_fd()], Some(Instant::now() + timeout)).map(|[exited]| exited)
    };
    if exits_within(USUAL_EXIT_TIMEOUT)? || if_busy == IfBusy::Detach {
        return Ok(mounts);
    }
    if let Some(copy) = mounts::find_copy(&mounts) {
        log::warn!("unmounted; the daemon stays for as long as {copy}");
    } else if !exits_within(EXIT_TIMEOUT)? {
        log::warn!("unmounted; the daemon stays while a container or another user has the mounts");
    }
    Ok(mounts)
}

/// Unmounts mounts that are dead, or whose daemon cannot be reached. That daemon then exits.
fn unmount_directly(found: Vec<Mount>, if_busy: IfBusy) -> Result<()> {
    let mut live = Vec::new();
    for mount in found {
        if !mounts::clear_if_dead(&mount)? {
            live.push(mount);
        }
    }
    if if_busy == IfBusy::Fail && !live.is_empty() {
        mounts::refuse_if_used(&live)?;
    }
    (live.iter()).try_for_each(|mount| mounts::unmount(&mount.point, if_busy))
}
