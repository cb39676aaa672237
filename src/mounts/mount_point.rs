//! Prepares mount points: unmounts what dead daemons left there, and refuses those in use.

use std::fs;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::table::{self, Mount};
use super::{IfBusy, MountSpec, source_of, unmount};
use crate::error::{Failure, WithHint};

/// A daemon that is replacing its server can be silent for a moment.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const OWN_PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Clears what dead daemons left at and beside the mount points, and creates them.
///
/// The caller holds the lock of `data`, so a silent mount of that directory has no daemon. One that
/// answers belongs to a directory that had the same path.
pub fn prepare_mount_points(specs: &[&MountSpec], data: &Path) -> Result<()> {
    let own_source = source_of(data);
    let points = || {
        specs
            .iter()
            .flat_map(|spec| [&spec.point, spec.visible_point()])
    };
    for mount in table::read()?.iter().rev().filter(|mount| mount.is_apkg()) {
        if mount.source == own_source {
            if probe(mount, OWN_PROBE_TIMEOUT)? != Liveness::Alive {
                force_unmount(mount)?;
            }
        } else if points().any(|point| point.parent() == mount.point.parent()) {
            clear_if_dead(mount)?;
        }
    }
    let table = table::read()?;
    for point in points() {
        // An autofs mount is a placeholder, on top of which the real mount goes.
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
            let cause = format!("{point} is in use: {source} is already mounted there");
            let hint = format!("choose another directory, or run `{advice} {point}`");
            bail!(Failure::other(cause).hint(hint));
        }
        create_mount_point(point)
            .with_context(|| format!("cannot mount on {}", point.display()))?;
    }
    Ok(())
}

/// Unmounts the mount if its daemon is dead, and returns whether it was.
pub fn clear_if_dead(mount: &Mount) -> Result<bool> {
    let dead = probe(mount, PROBE_TIMEOUT)? == Liveness::Dead;
    if dead {
        force_unmount(mount)?;
    }
    Ok(dead)
}

/// Whether a mount answers `statfs`.
#[derive(PartialEq, Eq)]
enum Liveness {
    Alive,
    /// The connection is open, but no answer came in time.
    Silent,
    /// The connection has been closed.
    Dead,
}

fn probe(mount: &Mount, timeout: Duration) -> Result<Liveness> {
    let (answer, answered) = mpsc::channel();
    let probed = match mount.filesystem == super::FILESYSTEM {
        true => mount.point.clone(),
        false => super::Overlay::lower_point(&mount.point),
    };
    thread::Builder::new().spawn(move || answer.send(rustix::fs::statfs(&probed).map(drop)))?;
    Ok(match answered.recv_timeout(timeout) {
        Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Liveness::Dead,
        Ok(_) => Liveness::Alive,
        Err(_) => Liveness::Silent,
    })
}

fn force_unmount(mount: &Mount) -> Result<()> {
    log::info!("clearing the dead mount {}", mount.point.display());
    // `FORCE` aborts the connection, which alone releases a killed server stuck in the kernel.
    let force = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    rustix::mount::unmount(&mount.point, force).or_else(|_| unmount(&mount.point, IfBusy::Detach))
}

fn create_mount_point(point: &Path) -> Result<()> {
    if fs::symlink_metadata(point).is_ok_and(|found| !found.is_dir()) {
        bail!(Failure::other("it is not a directory").hint("move it away, or choose another base"));
    }
    fs::create_dir_all(point).hint("choose a directory that you can write to")?;
    if fs::read_dir(point).is_ok_and(|mut entries| entries.next().is_some()) {
        log::warn!(
            "the files in {} are hidden while it is mounted",
            point.display()
        );
    }
    Ok(())
}
