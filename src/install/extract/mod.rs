//! Copies a package's files into a directory.
//!
//! Nothing is ever opened that we have not made, and the first failure ends the copy. So every parent
//! of a path is a directory that we have just made, and no symlink can lead a write elsewhere.

mod files;

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, FileType, Mode, XattrFlags};
use serde::Serialize;

use super::progress::Reporter;
use crate::format::squashfs::{Body, Image, Inode};
use crate::mtime;
use crate::name::FullName;
use files::NewFile;

/// The copy grows in here, so that an interrupted one is known, and can be started again.
const UNFINISHED: &str = ".apkg-extracting";
/// As on the mount, which is `nosuid`.
const WITHOUT_SET_ID: u16 = 0o1777;

/// Which modes the files get.
#[derive(Clone, Copy)]
pub enum Permissions {
    AsPacked,
    /// For files that projects share, so that none is changed by accident.
    ReadOnlyFiles,
}

/// What [`copy_image`] made.
#[derive(Default)]
pub struct Copied {
    /// Every entry, from the target.
    pub paths: Vec<PathBuf>,
    directories: Vec<(PathBuf, Inode)>,
    totals: Extracted,
}

/// What `extract` reports.
#[derive(Debug, Default, Serialize)]
pub struct Extracted {
    pub entries: u64,
    pub bytes: u64,
    /// Devices and sockets, which are left out.
    pub skipped: u64,
}

/// `target` is made if need be. It may hold other things, but none of the package's top names.
pub fn extract(
    name: &FullName,
    image: &Image,
    target: &Path,
    reporter: &mut Reporter<'_>,
) -> Result<Extracted> {
    let root = image.root()?;
    let mut top: Vec<OsString> = Vec::new();
    for entry in image.entries(&root)? {
        let entry = OsStr::from_bytes(&entry?.name).to_owned();
        let taken = target.join(&entry);
        if entry == UNFINISHED || taken.symlink_metadata().is_ok() {
            bail!(
                "{} is in the way; choose an empty directory",
                taken.display()
            );
        }
        top.push(entry);
    }
    let is_new = !target.exists();
    let staging = target.join(UNFINISHED);
    let prepare = || {
        fs::create_dir_all(target)?;
        if staging.symlink_metadata().is_ok() {
            fs::remove_dir_all(&staging)?;
        }
        DirBuilder::new().mode(0o700).create(&staging)
    };
    prepare().with_context(|| target.display().to_string())?;

    let copied =
        copy_image(name, image, &staging, Permissions::AsPacked, reporter).inspect_err(|_| {
            let _ = fs::remove_dir_all(&staging);
            if is_new {
                let _ = fs::remove_dir(target);
            }
        })?;
    for entry in top
        .iter()
        .filter(|entry| staging.join(entry).symlink_metadata().is_ok())
    {
        fs::rename(staging.join(entry), target.join(entry))?;
    }
    fs::remove_dir(&staging)?;
    // Last and deepest first, since a directory may be closed even to its owner.
    for (path, inode) in copied.directories.iter().rev() {
        set_attributes(image, &target.join(path), inode, Permissions::AsPacked)?;
    }
    if is_new {
        set_attributes(image, target, &root, Permissions::AsPacked)?;
    }
    Ok(copied.totals)
}

/// Copies everything into the empty directory `target`. Its directories get no attributes yet.
pub fn copy_image(
    name: &FullName,
    image: &Image,
    target: &Path,
    permissions: Permissions,
    reporter: &mut Reporter<'_>,
) -> Result<Copied> {
    let (mut copied, mut files, mut hard_links) = (Copied::default(), Vec::new(), Vec::new());
    let mut first_paths = HashMap::new();
    for entry in image.walk()? {
        let (relative, inode) = entry?;
        let is_plain = |part| matches!(part, Component::Normal(_));
        ensure!(
            relative.components().all(is_plain),
            "{}: it would leave the target",
            relative.display()
        );
        let path = target.join(&relative);
        match &inode.body {
            Body::BlockDevice(_) | Body::CharDevice(_) | Body::Socket => {
                copied.totals.skipped += 1;
                continue;
            }
            Body::File(_) if let Some(first) = first_paths.get(&inode.number) => {
                hard_links.push((PathBuf::clone(first), path));
            }
            Body::File(_) => {
                if inode.nlink > 1 {
                    first_paths.insert(inode.number, path.clone());
                }
                copied.totals.bytes = copied.totals.bytes.saturating_add(inode.size());
                files.push(NewFile { path, inode });
            }
            _ => {
                create_without_content(image, &path, &inode, permissions)
                    .with_context(|| relative.display().to_string())?;
                copied
                    .directories
                    .extend(inode.is_directory().then(|| (relative.clone(), inode)));
            }
        }
        copied.totals.entries += 1;
        copied.paths.push(relative);
    }
    files::write(
        image,
        files,
        permissions,
        &mut reporter.counting(name.as_str(), copied.totals.bytes),
    )?;
    for (first, path) in hard_links {
        fs::hard_link(first, &path).with_context(|| path.display().to_string())?;
    }
    Ok(copied)
}

/// Makes a directory, a symlink or a FIFO.
fn create_without_content(
    image: &Image,
    path: &Path,
    inode: &Inode,
    permissions: Permissions,
) -> Result<()> {
    match &inode.body {
        Body::Directory(_) => return Ok(fs::create_dir(path)?),
        Body::Symlink(target) => symlink(OsStr::from_bytes(target), path)?,
        _ => rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RUSR, 0)?,
    }
    set_attributes(image, path, inode, permissions)
}

/// Sets the mode, the time and the user's xattrs. The owner is whoever extracts.
fn set_attributes(
    image: &Image,
    path: &Path,
    inode: &Inode,
    permissions: Permissions,
) -> Result<()> {
    if !matches!(inode.body, Body::Symlink(_)) {
        for (name, value) in image
            .xattrs(inode)?
            .iter()
            .filter(|(name, _)| name.starts_with(b"user."))
        {
            // Many filesystems have none, and the files are of use without.
            let _ = rustix::fs::lsetxattr(path, name.as_slice(), value, XattrFlags::empty());
        }
        let mode = match permissions {
            Permissions::AsPacked => inode.permissions & WITHOUT_SET_ID,
            Permissions::ReadOnlyFiles => inode.permissions & 0o555 | 0o400,
        };
        fs::set_permissions(path, fs::Permissions::from_mode(mode.into()))?;
    }
    Ok(mtime::set(path, inode.mtime)?)
}
