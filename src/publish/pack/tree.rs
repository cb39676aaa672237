//! The files of a new package, in a directory that the steps of `pack` can change.

#![allow(dead_code)]

use std::fs::{self, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Scratch;
use crate::mtime;

/// A package's files: an unpacked archive, or the user's directory until a step changes it.
pub struct Tree<'a> {
    root: PathBuf,
    source_dir: Option<PathBuf>,
    scratch: &'a Scratch,
}

impl<'a> Tree<'a> {
    /// The user's directory. It is copied before the first change.
    pub(super) fn of_directory(directory: &Path, scratch: &'a Scratch) -> Result<Self> {
        let root = directory.canonicalize()?;
        Ok(Self {
            source_dir: Some(root.clone()),
            root,
            scratch,
        })
    }

    /// Files that were unpacked to `root`, in `scratch`.
    pub(super) fn of_unpacked(root: PathBuf, scratch: &'a Scratch) -> Self {
        Self {
            root,
            source_dir: None,
            scratch,
        }
    }

    /// An absolute path. It changes when the user's directory is copied.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The user's directory, if that is the source, with symlinks resolved.
    pub fn source_dir(&self) -> Option<&Path> {
        self.source_dir.as_deref()
    }

    /// If so, the files' owners and extended attributes are this machine's, and are not packed.
    pub(super) fn is_from_archive(&self) -> bool {
        self.source_dir.is_none()
    }

    pub(super) fn scratch(&self) -> &'a Scratch {
        self.scratch
    }

    /// Replaces the user's directory by a copy of it, unless that has been done.
    pub fn make_private(&mut self) -> Result<()> {
        if self.source_dir() != Some(self.root()) {
            return Ok(());
        }
        let copy = self.scratch.path().join("copy");
        // `cp` keeps owners, hard links, holes and extended attributes, and shares blocks if it can.
        let mut cp = Command::new("cp");
        let output = cp.arg("-a").args([&self.root, &copy]).output();
        let output = output.context("cannot run cp")?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "cannot copy it: {}",
            stderr.lines().next().unwrap_or("cp failed")
        );
        self.root = copy;
        Ok(())
    }

    /// Lets `change` write, create, replace or remove `path`, which it gets as an absolute path.
    ///
    /// The file and its folder keep their modes and times, and a new file gets its folder's time.
    /// So the result does not depend on when it was packed.
    pub fn edit<T>(&mut self, path: &Path, change: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        self.make_private()?;
        let file = self.root.join(path);
        let folder = file.parent().unwrap_or(&self.root);
        let edit = || {
            ensure!(
                folder
                    .canonicalize()?
                    .starts_with(self.root.canonicalize()?),
                "its folder is a symlink that leads out of the package"
            );
            let (old_folder, old_file) = (folder.metadata()?, status_of(&file)?);
            set_mode(folder, old_folder.mode() | 0o700)?;
            let old_mode = old_file
                .as_ref()
                .filter(|old| old.is_file())
                .map(Metadata::mode);
            if let Some(mode) = old_mode {
                set_mode(&file, mode | 0o600)?;
            }
            let result = change(&file)?;
            if let Some(new) = status_of(&file)? {
                if let Some(mode) = old_mode.filter(|_| new.is_file()) {
                    set_mode(&file, mode)?;
                }
                mtime::set(&file, time_of(old_file.as_ref().unwrap_or(&old_folder)))?;
            }
            set_mode(folder, old_folder.mode())?;
            mtime::set(&folder.join("."), time_of(&old_folder))?;
            Ok(result)
        };
        edit().with_context(|| path.display().to_string())
    }
}

/// `lstat`, with `None` if nothing is there.
pub fn status_of(path: &Path) -> io::Result<Option<Metadata>> {
    match path.symlink_metadata() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        status => status.map(Some),
    }
}

/// The modification time, within the range that an image can store.
pub fn time_of(status: &Metadata) -> u32 {
    status.mtime().clamp(0, u32::MAX.into()) as u32
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode & 0o7777))
}
