//! The namespace's `/etc/ld.so.cache`: the system's entries, followed by those of packages.
//!
//! The loader reads no other cache, so a merged file is mounted over the system's.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::CWD;

use super::BASE;
use super::bind::{DetachedMount, Tmpfs};
use crate::format::ldso;
use crate::mounts::table;

pub const CACHE: &str = "/etc/ld.so.cache";

/// The packages' entries, and the files in which they have been merged with the system's.
pub struct MergedCache {
    package_entries: Vec<ldso::Entry>,
    storage: Tmpfs,
    /// Names the newest file in `storage`. Older ones stay, because they may still be mounted.
    version: u64,
}

impl MergedCache {
    /// Mounts a cache that also has `libraries`, and stores it on a tmpfs at `storage_point`.
    /// `None` if there is nothing to add.
    pub fn mount(libraries: Vec<ldso::Entry>, storage_point: &Path) -> Result<Option<Self>> {
        // The cache is a mount point inside another `apkg run`, whose entries must be kept too.
        if libraries.is_empty() && !table::is_mount_point(Path::new(CACHE)) {
            return Ok(None);
        }
        let present = match fs::read(CACHE) {
            // Without a cache the system's loader is not glibc's, and would not read ours.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => ldso::parse(&file?)?,
        };
        let (mut package_entries, system): (Vec<_>, _) =
            (present.into_iter()).partition(|entry| entry.path.starts_with(BASE));
        package_entries.extend(libraries);
        if package_entries.is_empty() {
            return Ok(None);
        }
        let mut cache = Self {
            package_entries,
            storage: Tmpfs::mount_over(storage_point)?,
            version: 0,
        };
        cache.mount_merged_with(system)?;
        Ok(Some(cache))
    }

    /// Merges the packages' entries with a new cache of the system, and mounts the result.
    pub fn update(&mut self, mut system: File) -> Result<()> {
        let mut bytes = Vec::new();
        system.read_to_end(&mut bytes)?;
        Ok(self.mount_merged_with(ldso::parse(&bytes)?)?)
    }

    /// Mounts the newest merged file over `path`, and returns the file that this hides. Does
    /// nothing if `path` is missing or has been mounted over.
    pub fn hide(&self, path: &Path) -> Option<File> {
        if table::device_of(path)? == table::device_of(&self.storage.path())? {
            return None;
        }
        let hidden = File::open(path).ok()?;
        self.mount_version(self.version, path).ok()?;
        Some(hidden)
    }

    fn mount_merged_with(&mut self, system: Vec<ldso::Entry>) -> io::Result<()> {
        let file = self.file(self.version + 1);
        let entries = system.into_iter().chain(self.package_entries.clone());
        fs::write(&file, ldso::write(entries))?;
        rustix::fs::chmod(&file, 0o444.into())?;
        self.version += 1;
        self.mount_version(self.version, Path::new(CACHE))
    }

    fn mount_version(&self, version: u64, point: &Path) -> io::Result<()> {
        DetachedMount::clone_of(CWD, &self.file(version))?.attach(CWD, point)
    }

    fn file(&self, version: u64) -> PathBuf {
        self.storage.path().join(format!("ld.so.cache.{version}"))
    }
}

impl AsFd for MergedCache {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.storage.as_fd()
    }
}
