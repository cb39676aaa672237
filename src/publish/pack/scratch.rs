//! A private directory for work in progress. It is in the repository because `/tmp` is often small.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::atomic::DRAFT_PREFIX;
use crate::publish::repository::{create_directory, names_in};

/// A directory younger than this may be one that its owner is about to lock.
const MIN_ABANDONED_AGE: Duration = Duration::from_secs(10);

/// A temporary directory, removed on drop.
pub struct Scratch {
    path: PathBuf,
    /// Tells other runs that the directory is in use.
    _lock: File,
}

impl Scratch {
    /// Also removes what killed runs left in `parent`.
    pub fn new(parent: &Path) -> Result<Self> {
        create_directory(parent)?;
        for name in names_in(parent)? {
            if name.starts_with(DRAFT_PREFIX) && is_abandoned(&parent.join(&name)) {
                remove(&parent.join(name));
            }
        }
        let create = || -> io::Result<Self> {
            let directory = tempfile::Builder::new()
                .prefix(DRAFT_PREFIX)
                .permissions(Permissions::from_mode(0o700))
                .tempdir_in(path::absolute(parent)?)?;
            let lock = File::open(&directory)?;
            lock.lock_shared()?;
            Ok(Self {
                path: directory.keep(),
                _lock: lock,
            })
        };
        create().with_context(|| format!("cannot write in {}", parent.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

/// Whether a scratch directory is old enough, and unlocked. In doubt it is kept.
fn is_abandoned(path: &Path) -> bool {
    let age = |status: fs::Metadata| status.modified().ok()?.elapsed().ok();
    path.symlink_metadata()
        .ok()
        .filter(fs::Metadata::is_dir)
        .and_then(age)
        > Some(MIN_ABANDONED_AGE)
        && File::open(path).is_ok_and(|directory| directory.try_lock().is_ok())
}

fn remove(path: &Path) {
    // A tarball can bring read-only directories.
    let removed = fs::remove_dir_all(path).or_else(|_| {
        make_writable(path)?;
        fs::remove_dir_all(path)
    });
    if let Err(error) = removed {
        log::warn!("cannot remove {}: {error}", path.display());
    }
}

fn make_writable(top: &Path) -> io::Result<()> {
    let mut directories = vec![top.to_owned()];
    while let Some(directory) = directories.pop() {
        fs::set_permissions(&directory, Permissions::from_mode(0o700))?;
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                directories.push(entry.path());
            }
        }
    }
    Ok(())
}
