//! `apkg unmount`: ending a daemon, or clearing what one has left behind.

use std::os::fd::AsFd;
use std::path::{self, Path};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::process::{PidfdFlags, pidfd_open};

use super::control::{Client, Description, unless_ended};
use super::waiting::await_any;
use crate::mounts::table::{self, Mount};
use crate::mounts::{self, IfBusy, data_of, source_of};

const EXIT_LIMIT: Duration = Duration::from_secs(30);
/// After a lazy unmount, users that we cannot see may keep the daemon alive.
const LAZY_EXIT_LIMIT: Duration = Duration::from_secs(1);

/// Unmounts what is at or under `base`; without one, all that belongs to `data`.
pub fn unmount(data: &Path, base: Option<&Path>, if_busy: IfBusy) -> Result<()> {
    let base = base.map(|base| base.canonicalize().or_else(|_| path::absolute(base)));
    let base = base.transpose()?;
    let own_source = source_of(data);
    let is_meant = |mount: &Mount| match &base {
        Some(base) => mount.point == *base || mount.point.parent() == Some(base),
        None => mount.source == own_source,
    };
    let find = || -> Result<Vec<Mount>> {
        let table = table::read()?.into_iter().rev();
        Ok(table.filter(|it| it.is_apkg() && is_meant(it)).collect())
    };

    let found = find()?;
    let mut anything = !found.is_empty();
    let mut directories: Vec<_> = found.iter().filter_map(|it| data_of(&it.source)).collect();
    directories.push(data);
    for client in directories.into_iter().filter_map(Client::connect) {
        let Some(daemon) = unless_ended(client.describe())? else {
            continue;
        };
        let has = |base: &Path| daemon.sites.iter().any(|site| site.shown_at() == base);
        if base.as_ref().is_none_or(|it| *it == daemon.base || has(it)) {
            end(&client, &daemon, if_busy)?;
            anything = true;
        }
    }
    match (anything, &base) {
        (true, _) => without_daemon(find()?, if_busy),
        (false, Some(base)) => bail!("apkg has nothing mounted at {}", base.display()),
        (false, None) => bail!(
            "no daemon is running for {}\n  name the mount's directory, or its --data",
            data.display()
        ),
    }
}

fn end(client: &Client, daemon: &Description, if_busy: IfBusy) -> Result<()> {
    let table = table::read()?;
    let mounts = daemon.sites.iter().flat_map(|site| site.mounts_in(&table));
    let limit = match (mounts::refuse_if_used(&mounts.collect::<Vec<_>>()), if_busy) {
        (Ok(()), IfBusy::Fail) => EXIT_LIMIT,
        (Ok(()), IfBusy::Detach) => LAZY_EXIT_LIMIT,
        (Err(_), IfBusy::Detach) => Duration::ZERO,
        (Err(busy), IfBusy::Fail) => return Err(busy),
    };
    let process = client.last_process(daemon);
    let process = process.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    unless_ended(client.unmount(if_busy))?;
    if let Some(process) = process
        && await_any([process.as_fd()], Some(Instant::now() + limit))? == [false]
        && if_busy == IfBusy::Fail
    {
        bail!("the mounts are gone, but the daemon has not exited");
    }
    Ok(())
}

/// The mounts are dead, or their daemon is out of reach and ends when they do.
fn without_daemon(found: Vec<Mount>, if_busy: IfBusy) -> Result<()> {
    let mut living = Vec::new();
    for mount in found {
        if !mounts::clear_if_dead(&mount)? {
            living.push(mount);
        }
    }
    if if_busy == IfBusy::Fail && !living.is_empty() {
        mounts::refuse_if_used(&living)?;
    }
    (living.iter()).try_for_each(|mount| mounts::unmount(&mount.point, if_busy))
}
