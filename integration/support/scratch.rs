//! Temporary directories. Dropping one unmounts whatever is mounted in it, and deletes it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use tempfile::TempDir;

pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Scratch {
    /// Open to all users, since some tests act as another one.
    pub fn new() -> Self {
        super::mount_namespace::enter_once();
        let dir = TempDir::with_prefix("apkg-test-").unwrap();
        fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();
        Self(dir)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path().join(path)
    }

    /// [`Self::join`] as a string, for use as a command's argument.
    pub fn arg(&self, path: &str) -> String {
        self.join(path).display().to_string()
    }

    /// Writes a file, creating its folders. Scripts and ELF files become executable.
    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
        let (path, bytes) = (self.join(path), bytes.as_ref());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        if bytes.starts_with(b"#!") || bytes.starts_with(b"\x7fELF") {
            fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
        }
        path
    }

    pub fn symlink(&self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        let path = self.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(target, path).unwrap();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        unmount_all_below(self.path());
    }
}

/// The mount points at or below `dir`, in the order in which they were mounted.
pub fn mounts_below(dir: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    String::from_utf8_lossy(&table)
        .lines()
        .filter_map(|line| line.split(' ').nth(1))
        .map(|point| PathBuf::from(point.replace("\\040", " ")))
        .filter(|point| point.starts_with(dir))
        .collect()
}

/// Unmounts by force, which also aborts a FUSE connection, ending its daemon and its waiting readers.
pub(super) fn unmount_all_below(dir: &Path) {
    for point in mounts_below(dir).iter().rev() {
        if unmount(point, UnmountFlags::FORCE | UnmountFlags::DETACH).is_err() {
            Command::new("fusermount3")
                .arg("-uzq")
                .arg(point)
                .status()
                .ok();
        }
    }
}

/// Every regular file below `dir`, sorted. What vanishes during the walk is left out.
pub fn files_below(dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_below(&entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// The bytes that the files below `dir` take on disk.
pub fn disk_use(dir: &Path) -> usize {
    let files = files_below(dir);
    let blocks = files
        .iter()
        .filter_map(|file| Some(file.metadata().ok()?.blocks()));
    blocks.sum::<u64>() as usize * 512
}
