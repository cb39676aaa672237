//! The files of a new package, in a directory that the steps of `pack` can change.

use std::fs::{self, DirEntry, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::Scratch;
use crate::error::Failure;
use crate::mtime;
use crate::publish::subprocess;

/// How many of a source's folders an error lists.
const MAX_LISTED: usize = 8;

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
    pub(super) fn of_unpacked(root: &Path, scratch: &'a Scratch) -> Result<Self> {
        Ok(Self {
            root: root.canonicalize()?,
            source_dir: None,
            scratch,
        })
    }

    /// Makes the first of these folders that exists the root. It must come before any change.
    pub(super) fn descend(&mut self, candidates: &[&Path]) -> Result<()> {
        for candidate in candidates {
            let folder = self
                .resolve(candidate)?
                .map(|folder| self.root.join(folder));
            if let Some(folder) = folder.filter(|folder| folder.is_dir()) {
                self.root = folder.components().collect();
                self.source_dir = self.source_dir.take().map(|_| self.root.clone());
                return Ok(());
            }
        }
        let wanted = candidates.first().copied().unwrap_or(Path::new(""));
        let mut nearest = wanted;
        while !self
            .resolve(nearest)?
            .is_some_and(|it| self.root.join(it).is_dir())
        {
            nearest = nearest.parent().context("it has no files")?;
        }
        let mut folders = Vec::new();
        for entry in fs::read_dir(self.root.join(nearest))? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                folders.push(nearest.join(entry.file_name()).display().to_string());
            }
        }
        folders.sort();
        folders.truncate(MAX_LISTED);
        let failure = Failure::other(format!(
            "it has no folder {} to be the root",
            wanted.display()
        ));
        match folders.is_empty() {
            true => bail!(failure),
            false => bail!(failure.hint(format!("it has {}", folders.join(", ")))),
        }
    }

    /// Where `path` leads, from the root and without symlinks. `None` if nowhere in the tree.
    pub(super) fn resolve(&self, path: &Path) -> Result<Option<PathBuf>> {
        match self.root.join(path).canonicalize() {
            Ok(real) => Ok(real.strip_prefix(&self.root).ok().map(Path::to_owned)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Err(error).with_context(|| path.display().to_string())
            }
            // It is missing, or its links form a loop.
            Err(_) => Ok(None),
        }
    }

    /// `lstat`. `None` also if the folder of `path` leads out of the tree.
    pub(super) fn entry_at(&self, path: &Path) -> Result<Option<Metadata>> {
        match self.resolve(path.parent().unwrap_or(path))? {
            Some(_) => Ok(status_of(&self.root.join(path))?),
            None => Ok(None),
        }
    }

    /// Visits all below the root, a folder before its content. Symlinks are not followed.
    pub(super) fn walk(&self, mut visit: impl FnMut(&Path, &DirEntry) -> Result<()>) -> Result<()> {
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            let place = self.root.join(&folder);
            for entry in fs::read_dir(&place).with_context(|| place.display().to_string())? {
                let entry = entry?;
                let path = folder.join(entry.file_name());
                visit(&path, &entry).with_context(|| path.display().to_string())?;
                if entry.file_type()?.is_dir() {
                    folders.push(path);
                }
            }
        }
        Ok(())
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
        cp.arg("-a").args([&self.root, &copy]);
        subprocess::run(&mut cp, self.scratch.path(), &|_| ()).context("cannot copy it")?;
        self.root = copy.canonicalize()?;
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
            let is_inside = folder.canonicalize()?.starts_with(&self.root);
            ensure!(
                is_inside,
                "its folder is a symlink that leads out of the package"
            );
            let (old_folder, old_file) = (folder.metadata()?, status_of(&file)?);
            let old_mode = old_file
                .as_ref()
                .filter(|old| old.is_file())
                .map(Metadata::mode);
            if let Some(mode) = old_mode {
                set_mode(&file, mode | 0o600)?;
            }
            let result = edit_folder(folder, || change(&file))?;
            if let Some(new) = status_of(&file)? {
                if let Some(mode) = old_mode.filter(|_| new.is_file()) {
                    set_mode(&file, mode)?;
                }
                mtime::set(&file, time_of(old_file.as_ref().unwrap_or(&old_folder)))?;
            }
            Ok(result)
        };
        edit().with_context(|| path.display().to_string())
    }

    /// Gives the file `path` the content of `new`. Its other names, if it has hard links, keep the old.
    pub(super) fn replace_content(&mut self, path: &Path, new: &Path) -> Result<()> {
        self.edit(path, |file| {
            let old = file.symlink_metadata()?;
            if old.nlink() > 1 {
                fs::remove_file(file)?;
            }
            let mut output = File::create(file)?;
            io::copy(&mut File::open(new)?, &mut output)?;
            if rustix::process::geteuid().is_root() {
                fchown(&output, Some(old.uid()), Some(old.gid()))?;
            }
            Ok(())
        })
    }
}

/// Lets `change` add and remove entries of `folder`, which keeps its mode and time.
pub fn edit_folder<T>(folder: &Path, change: impl FnOnce() -> Result<T>) -> Result<T> {
    let old = folder.metadata()?;
    let is_closed = old.mode() & 0o700 != 0o700;
    if is_closed {
        set_mode(folder, old.mode() | 0o700)?;
    }
    let result = change()?;
    mtime::set(&folder.join("."), time_of(&old))?;
    if is_closed {
        set_mode(folder, old.mode())?;
    }
    Ok(result)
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
