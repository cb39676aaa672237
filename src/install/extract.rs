//! Copies a package's files into a directory.
//!
//! Nothing is ever opened that exists already, and the first failure ends the copy. So every parent
//! of a path is a directory that we have just made, and no symlink can lead a write elsewhere.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, FileType, Mode, XattrFlags};
use serde::Serialize;

use super::progress::Reporter;
use crate::error::Failure;
use crate::format::squashfs::{Body, Image, Inode};
use crate::mtime;
use crate::name::FullName;
use crate::store::Report;

/// The copy grows in here, so that an interrupted one is known, and can be started again.
const UNFINISHED: &str = ".apkg-extracting";
const CHUNK: usize = 1 << 20;
/// As on the mount, which is `nosuid`.
const WITHOUT_SET_ID: u16 = 0o1777;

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

    let mut copy = Copy {
        image,
        staging: &staging,
        linked: HashMap::new(),
        directories: Vec::new(),
        totals: Extracted::default(),
    };
    if let Err(error) = copy.tree(name, reporter) {
        let _ = fs::remove_dir_all(&staging);
        if is_new {
            let _ = fs::remove_dir(target);
        }
        return Err(error);
    }
    for entry in top
        .iter()
        .filter(|entry| staging.join(entry).symlink_metadata().is_ok())
    {
        fs::rename(staging.join(entry), target.join(entry))?;
    }
    fs::remove_dir(&staging)?;
    // Last and deepest first, since a directory may be closed even to its owner.
    for (path, inode) in copy.directories.iter().rev() {
        finish(image, &target.join(path), inode)?;
    }
    if is_new {
        finish(image, target, &root)?;
    }
    Ok(copy.totals)
}

struct Copy<'a> {
    image: &'a Image,
    staging: &'a Path,
    /// The first path of each inode that has several.
    linked: HashMap<u32, PathBuf>,
    directories: Vec<(PathBuf, Inode)>,
    totals: Extracted,
}

impl Copy<'_> {
    fn tree(&mut self, name: &FullName, reporter: &mut Reporter<'_>) -> Result<()> {
        let mut total: u64 = 0;
        for entry in self.image.walk()? {
            if let Body::File(contents) = entry?.1.body {
                total = total.saturating_add(contents.size);
            }
        }
        let mut count = reporter.counting(name.as_str(), total);
        for entry in self.image.walk()? {
            let (path, inode) = entry?;
            let copied = self.entry(&path, inode, &mut count);
            copied.with_context(|| path.display().to_string())?;
        }
        Ok(())
    }

    fn entry(&mut self, relative: &Path, inode: Inode, count: Report<'_>) -> Result<()> {
        let plain = |part| matches!(part, Component::Normal(_));
        ensure!(
            relative.components().all(plain),
            "it would leave the target"
        );
        let path = self.staging.join(relative);
        match &inode.body {
            Body::BlockDevice(_) | Body::CharDevice(_) | Body::Socket => {
                self.totals.skipped += 1;
                return Ok(());
            }
            Body::Directory(_) => {
                fs::create_dir(&path)?;
                self.directories.push((relative.to_owned(), inode.clone()));
            }
            Body::File(_) if let Some(first) = self.linked.get(&inode.number) => {
                fs::hard_link(first, &path)?
            }
            Body::File(_) => {
                self.file(&File::create_new(&path)?, &inode, count)?;
                if inode.nlink > 1 {
                    self.linked.insert(inode.number, path.clone());
                }
            }
            Body::Symlink(target) => symlink(OsStr::from_bytes(target), &path)?,
            Body::Fifo => rustix::fs::mknodat(CWD, &path, FileType::Fifo, Mode::RUSR, 0)?,
        }
        if !inode.is_directory() {
            finish(self.image, &path, &inode)?;
        }
        self.totals.entries += 1;
        Ok(())
    }

    fn file(&mut self, file: &File, inode: &Inode, count: Report<'_>) -> Result<()> {
        let mut chunk = Vec::new();
        for offset in (0..inode.size()).step_by(CHUNK) {
            chunk.clear();
            self.image.read(inode, offset, CHUNK, &mut chunk)?;
            // Zeros stay a hole.
            if chunk.iter().any(|&byte| byte != 0) {
                file.write_all_at(&chunk, offset)?;
            }
            ensure!(
                count(chunk.len() as u64).is_continue(),
                Failure::cancelled()
            );
        }
        self.totals.bytes += inode.size();
        Ok(file.set_len(inode.size())?)
    }
}

/// Sets the mode, the time and the user's xattrs. The owner is whoever extracts.
fn finish(image: &Image, path: &Path, inode: &Inode) -> Result<()> {
    if !matches!(inode.body, Body::Symlink(_)) {
        for (name, value) in image
            .xattrs(inode)?
            .iter()
            .filter(|(name, _)| name.starts_with(b"user."))
        {
            // Many filesystems have none, and the files are of use without.
            let _ = rustix::fs::lsetxattr(path, name.as_slice(), value, XattrFlags::empty());
        }
        let mode = inode.permissions & WITHOUT_SET_ID;
        fs::set_permissions(path, Permissions::from_mode(mode.into()))?;
    }
    Ok(mtime::set(path, inode.mtime)?)
}
