//! Making sure that nothing is where we are about to mount, least of all a dead mount of ours.

use std::fs;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::table::{self, Mount};
use super::{IfBusy, Site, source_of, unmount};

/// A daemon that is replacing its server can be silent for a moment.
const PROBE_LIMIT: Duration = Duration::from_secs(5);
const OWN_PROBE_LIMIT: Duration = Duration::from_secs(1);

/// Clears what dead daemons left at and beside the sites, and creates the mount points.
///
/// The caller holds the lock of `data`, so a silent mount of that directory has no daemon. One that
/// answers belongs to a directory that had the same path.
pub fn vacate(sites: &[&Site], data: &Path) -> Result<()> {
    let own_source = source_of(data);
    let points = || sites.iter().flat_map(|site| [&site.point, site.shown_at()]);
    for mount in table::read()?.iter().rev().filter(|mount| mount.is_apkg()) {
        if mount.source == own_source {
            if probe(mount, OWN_PROBE_LIMIT)? != Pulse::Alive {
                clear(mount)?;
            }
        } else if points().any(|point| point.parent() == mount.point.parent()) {
            clear_if_dead(mount)?;
        }
    }
    let table = table::read()?;
    for point in points() {
        // An automounter's placeholder is there to be covered.
        let occupies = |mount: &&Mount| {
            mount.point == point && mount.filesystem != "autofs" && mount.is_uppermost()
        };
        if let Some(mount) = table.iter().rfind(occupies) {
            let advice = if mount.is_apkg() {
                "apkg unmount"
            } else {
                "umount"
            };
            let (point, source) = (point.display(), &mount.source);
            bail!(
                "{point} is in use: {source} is already mounted there\n  \
                 choose another directory, or run `{advice} {point}`"
            );
        }
        make_point(point).with_context(|| format!("cannot mount on {}", point.display()))?;
    }
    Ok(())
}

/// Returns whether the mount had lost its daemon.
pub fn clear_if_dead(mount: &Mount) -> Result<bool> {
    let dead = probe(mount, PROBE_LIMIT)? == Pulse::Dead;
    if dead {
        clear(mount)?;
    }
    Ok(dead)
}

#[derive(PartialEq, Eq)]
enum Pulse {
    Alive,
    Silent,
    Dead,
}

fn probe(mount: &Mount, limit: Duration) -> Result<Pulse> {
    let (answer, answered) = mpsc::channel();
    let probed = match mount.filesystem == super::FILESYSTEM {
        true => mount.point.clone(),
        false => super::Overlay::beneath(&mount.point),
    };
    thread::Builder::new().spawn(move || answer.send(rustix::fs::statfs(&probed).map(drop)))?;
    Ok(match answered.recv_timeout(limit) {
        Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Pulse::Dead,
        Ok(_) => Pulse::Alive,
        Err(_) => Pulse::Silent,
    })
}

fn clear(mount: &Mount) -> Result<()> {
    log::info!("clearing the dead mount {}", mount.point.display());
    // Only force frees a killed server that is stuck in the kernel, and whoever waits for it.
    let force = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    rustix::mount::unmount(&mount.point, force).or_else(|_| unmount(&mount.point, IfBusy::Detach))
}

fn make_point(point: &Path) -> Result<()> {
    if fs::symlink_metadata(point).is_ok_and(|found| !found.is_dir()) {
        bail!("it is not a directory\n  move it away, or choose another base");
    }
    fs::create_dir_all(point)
        .map_err(|error| anyhow!("{error}\n  choose a directory that you can write to"))?;
    if fs::read_dir(point).is_ok_and(|mut entries| entries.next().is_some()) {
        log::warn!(
            "the files in {} are hidden while it is mounted",
            point.display()
        );
    }
    Ok(())
}
