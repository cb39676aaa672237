//! Packages as plain files, for machines without FUSE and for projects whose locked packages
//! differ from those on the mount.
//!
//! A *tree* holds packages that reach each other by paths, side by side as on the mount. It is named
//! after its content and never changes, so projects and parallel jobs can share it.
//!
//! ```text
//! DATA/unpacked/HASH/DATABASE/FULLNAME/   a package
//!                    DATABASE/PREFIX      a symlink, if a package uses that prefix
//!                    .contents            see `contents.rs`
//!                    .lock                shared by the programs that use the tree
//!               HASH.partial/             renamed when it is complete
//! ```

mod contents;
mod grouping;
mod write;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use grouping::{TreePackage, group};
pub use write::ensure;

use crate::trust::Digest;

const LOCK_FILE: &str = ".lock";
const PARTIAL_EXTENSION: &str = "partial";
/// Above the descriptors that shell scripts redirect.
const LOWEST_INHERITED_FD: i32 = 100;

/// The folder of all trees. It exists once anything has been unpacked.
pub fn folder(data: &Path) -> PathBuf {
    data.join("unpacked")
}

/// Keeps `gc` from removing a tree until this process, and the programs that it starts, have ended.
pub fn hold(tree: &Path) -> io::Result<()> {
    let lock = File::open(tree.join(LOCK_FILE))?;
    lock.lock_shared()?;
    if !is_lock_of(&lock, tree) {
        return Err(ErrorKind::NotFound.into());
    }
    let inherited =
        rustix::io::fcntl_dupfd_cloexec(&lock, LOWEST_INHERITED_FD).unwrap_or(lock.into());
    rustix::io::fcntl_setfd(&inherited, rustix::io::FdFlags::empty())?;
    _ = inherited.into_raw_fd();
    Ok(())
}

/// Removes the trees that no program uses, unless all their packages are `kept`. Returns the bytes freed.
pub fn collect_garbage(data: &Path, kept: &HashSet<Digest>) -> Result<u64> {
    let (folder, mut freed) = (folder(data), 0);
    let trees = match fs::read_dir(&folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        trees => trees.and_then(Iterator::collect::<io::Result<Vec<_>>>),
    };
    for tree in trees.with_context(|| format!("cannot read {}", folder.display()))? {
        let tree = tree.path();
        let ids = contents::package_ids(&tree).filter(|_| tree.extension().is_none());
        if tree.is_dir() && !ids.is_some_and(|ids| ids.iter().all(|id| kept.contains(id))) {
            let removed = remove_if_unused(&tree)
                .with_context(|| format!("cannot remove {}", tree.display()))?;
            freed += removed.unwrap_or(0);
        }
    }
    Ok(freed)
}

/// The bytes freed, or `None` if the tree is in use.
fn remove_if_unused(tree: &Path) -> io::Result<Option<u64>> {
    let Some(_lock) = try_lock(tree)? else {
        return Ok(None);
    };
    // Renamed first, so that an interrupted removal leaves nothing that looks like a tree.
    let obsolete = tree.with_extension(format!(
        "removed-{:x}",
        getrandom::u64().map_err(io::Error::other)?
    ));
    fs::rename(tree, &obsolete)?;
    let freed = disk_use(&obsolete);
    fs::remove_dir_all(&obsolete)?;
    Ok(Some(freed))
}

/// Locks a tree for one process. `None` if another has it, or has just renamed it.
fn try_lock(tree: &Path) -> io::Result<Option<File>> {
    let lock = match File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(tree.join(LOCK_FILE))
    {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        lock => lock?,
    };
    match lock.try_lock() {
        Ok(()) => Ok(is_lock_of(&lock, tree).then_some(lock)),
        Err(fs::TryLockError::WouldBlock) => Ok(None),
        Err(fs::TryLockError::Error(error)) => Err(error),
    }
}

fn is_lock_of(lock: &File, tree: &Path) -> bool {
    let inode = |status: io::Result<fs::Metadata>| status.ok().map(|status| status.ino());
    inode(fs::metadata(tree.join(LOCK_FILE))).is_some_and(|now| Some(now) == inode(lock.metadata()))
}

fn disk_use(folder: &Path) -> u64 {
    let (mut bytes, mut pending) = (0, vec![folder.to_owned()]);
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if let Ok(status) = entry.metadata() {
                bytes += status.blocks() * 512
                    / if status.is_dir() {
                        1
                    } else {
                        status.nlink().max(1)
                    };
                pending.extend(status.is_dir().then(|| entry.path()));
            }
        }
    }
    bytes
}
