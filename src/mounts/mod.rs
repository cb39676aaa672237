//! Mounting, unmounting, and reading the kernel's mount table.

mod busy;
mod device;
mod fusermount;
mod maps;
mod mount_point;
mod options;
mod overlay;
mod source;
pub mod table;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};

use crate::error::Failure;
pub use busy::{find_copy, refuse_if_used};
pub use device::{mount_fuse, open_device};
pub use maps::{MappedFile, mapped_files};
pub use mount_point::{clear_if_dead, prepare_mount_points};
pub use options::MountOptions;
pub use overlay::Overlay;
pub use source::{data_of, is_mounted_anywhere, private_source_of, source_of};

/// The type under which the kernel lists our mounts.
pub const FILESYSTEM: &str = "fuse.apkg";

/// Where a tree is mounted, and how.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountSpec {
    /// Absolute, and without symlinks.
    pub point: PathBuf,
    /// The mount's first column in the kernel's table. With `point`, it tells our mount from others.
    pub source: String,
    pub options: MountOptions,
    pub overlay: Option<Overlay>,
}

impl MountSpec {
    /// Where users see the tree: the overlay's mount point if there is one.
    pub fn visible_point(&self) -> &Path {
        self.overlay.as_ref().map_or(&self.point, |on| &on.point)
    }

    /// Whether a path without symlinks lies at or under this mount.
    pub fn covers(&self, path: &Path) -> bool {
        path.starts_with(&self.point) || path.starts_with(self.visible_point())
    }

    /// Mounts a FUSE connection, without the overlay, which needs a server that answers.
    pub fn mount(&self) -> Result<OwnedFd> {
        device::mount(self).with_context(|| format!("cannot mount {}", self.point.display()))
    }

    /// The entries of `table` that belong to this mount, the overlay first.
    pub fn mounts_in(&self, table: &[table::Mount]) -> Vec<table::Mount> {
        let is_ours = |mount: &&table::Mount| {
            mount.source == self.source
                && (mount.point == self.point || mount.point == self.visible_point())
        };
        table.iter().rev().filter(is_ours).cloned().collect()
    }

    /// Whether `table` has this mount at its visible point.
    pub fn is_visible_in(&self, table: &[table::Mount]) -> bool {
        let mounts = self.mounts_in(table);
        mounts
            .iter()
            .any(|mount| mount.point == self.visible_point())
    }
}

/// What to do about a mount that programs still use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfBusy {
    Fail,
    /// Take it out of the file tree, and keep serving them until they close their files.
    Detach,
}

pub fn unmount(point: &Path, if_busy: IfBusy) -> Result<()> {
    let flags = match if_busy {
        IfBusy::Fail => UnmountFlags::NOFOLLOW,
        IfBusy::Detach => UnmountFlags::NOFOLLOW | UnmountFlags::DETACH,
    };
    let result = match rustix::mount::unmount(point, flags) {
        Ok(()) => Ok(()),
        Err(Errno::PERM) => fusermount::unmount(point, if_busy),
        Err(Errno::BUSY) => Err(Failure::other("it is in use")
            .hint("end the programs that use it, or run `apkg unmount --lazy`")
            .into()),
        Err(error) => Err(io::Error::from(error).into()),
    };
    match result {
        // Another process has unmounted it meanwhile.
        Err(_) if !table::read()?.iter().any(|mount| mount.point == point) => Ok(()),
        result => result.with_context(|| format!("cannot unmount {}", point.display())),
    }
}

/// Unmounts lazily, busy or not. Failures are logged.
pub fn detach_all<'a>(specs: impl IntoIterator<Item = &'a MountSpec>) {
    let table = match table::read() {
        Ok(table) => table,
        Err(error) => return log::error!("cannot unmount: {error:#}"),
    };
    for mount in specs.into_iter().flat_map(|spec| spec.mounts_in(&table)) {
        if let Err(error) = unmount(&mount.point, IfBusy::Detach) {
            log::error!("{error:#}");
        }
    }
}
