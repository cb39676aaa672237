//! The kernel's side of a mount: making it, finding it, and taking it away.

mod device;
mod fusermount;
mod maps;
mod options;
mod overlay;
mod source;
pub mod table;
mod users;
mod vacancy;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};

pub use device::{mount_fuse, open_device};
pub use maps::{MappedFile, mapped_files};
pub use options::MountOptions;
pub use overlay::Overlay;
pub use source::{data_of, is_mounted_anywhere, private_source_of, source_of};
pub use users::refuse_if_used;
pub use vacancy::{clear_if_dead, vacate};

/// The type under which the kernel lists our mounts.
pub const FILESYSTEM: &str = "fuse.apkg";

/// Where a tree is mounted, and how.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    /// Absolute, and without symlinks.
    pub point: PathBuf,
    /// The mount's first column in the kernel's table. With `point`, it tells our mount from others.
    pub source: String,
    pub options: MountOptions,
    pub overlay: Option<Overlay>,
}

impl Site {
    /// Where users see the tree.
    pub fn shown_at(&self) -> &Path {
        self.overlay.as_ref().map_or(&self.point, |on| &on.point)
    }

    /// Whether a path without symlinks lies at or under the site.
    pub fn covers(&self, path: &Path) -> bool {
        path.starts_with(&self.point) || path.starts_with(self.shown_at())
    }

    /// Mounts a FUSE connection, without the overlay, which needs a server that answers.
    pub fn attach(&self) -> Result<OwnedFd> {
        device::attach(self).with_context(|| format!("cannot mount {}", self.point.display()))
    }

    /// This site's mounts among those of `table`, the overlay first.
    pub fn mounts_in(&self, table: &[table::Mount]) -> Vec<table::Mount> {
        let is_ours = |mount: &&table::Mount| {
            mount.source == self.source
                && (mount.point == self.point || mount.point == self.shown_at())
        };
        table.iter().rev().filter(is_ours).cloned().collect()
    }

    pub fn is_shown_in(&self, table: &[table::Mount]) -> bool {
        let mounts = self.mounts_in(table);
        mounts.iter().any(|mount| mount.point == self.shown_at())
    }
}

/// What to do about a mount that programs still use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfBusy {
    Fail,
    /// Take it out of the file tree, and let it end when they let go.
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
        Err(Errno::BUSY) => Err(anyhow::anyhow!(
            "it is in use\n  end the programs that use it, or run `apkg unmount --lazy`"
        )),
        Err(error) => Err(io::Error::from(error).into()),
    };
    match result {
        // Somebody else was quicker.
        Err(_) if !table::read()?.iter().any(|mount| mount.point == point) => Ok(()),
        result => result.with_context(|| format!("cannot unmount {}", point.display())),
    }
}

/// Takes the sites out of the file tree, busy or not. Failures are logged.
pub fn detach_all<'a>(sites: impl IntoIterator<Item = &'a Site>) {
    let table = table::read().unwrap_or_default();
    for mount in sites.into_iter().flat_map(|site| site.mounts_in(&table)) {
        if let Err(error) = unmount(&mount.point, IfBusy::Detach) {
            log::error!("{error:#}");
        }
    }
}
