//! Writing an archive's entries to a directory, so that none of them can reach outside it.
//!
//! Every folder above an entry is checked to be a real directory, and a directory is never
//! replaced. Modes and times go to the disk at once, so memory does not grow with the entries.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, FileType, Mode};

use super::DAMAGED;
use super::limits::Limits;
use crate::mtime;
use crate::publish::pack::macos::is_metadata_name;
use crate::publish::pack::paths::normalize;
use crate::publish::pack::tree::{edit_folder, set_mode, status_of};

/// Files are copied in pieces of this size, and a piece of zeros becomes a hole.
const PIECE: u64 = 64 << 10;

/// One entry of an archive of any format.
pub struct Entry<'a> {
    /// As the archive spells it; not checked yet.
    pub name: PathBuf,
    pub mode: u32,
    pub mtime: u32,
    pub kind: EntryKind<'a>,
}

pub enum EntryKind<'a> {
    Directory,
    /// The content, and its length if the archive states one.
    File(&'a mut dyn Read, Option<u64>),
    Symlink(PathBuf),
    /// Another name for an earlier entry.
    HardLink(PathBuf),
    Fifo,
    Device,
}

pub struct TreeWriter<'a> {
    root: &'a Path,
    pub limits: Limits,
    /// A top folder that is left out of every path.
    pub dropped_folder: PathBuf,
    /// The folder of the last entry, which is known to be a real directory, as are its parents.
    checked_folder: PathBuf,
}

impl<'a> TreeWriter<'a> {
    /// Creates `root`.
    pub fn new(root: &'a Path, limits: Limits) -> Result<Self> {
        create_folder(root)?;
        Ok(Self {
            root,
            limits,
            dropped_folder: PathBuf::new(),
            checked_folder: PathBuf::new(),
        })
    }

    /// An entry replaces an earlier one of its name, as with `tar`.
    pub fn add(&mut self, entry: Entry) -> Result<()> {
        self.limits = self.limits.after(1, 0)?;
        let path = self
            .path_of(&entry.name)
            .context("it would leave the tree")?;
        if path.iter().any(is_metadata_name) {
            return Ok(());
        }
        let place = self.root.join(&path);
        if let EntryKind::Directory = entry.kind {
            self.make_folders(&path)?;
            return Ok(set_attributes(&place, entry.mode, 0o500, entry.mtime)?);
        }
        let folder = path.parent().context("it would replace a directory")?;
        self.make_folders(folder)?;
        edit_folder(&self.root.join(folder), || self.create(&place, entry))
    }

    /// `None` if it would leave the tree.
    fn path_of(&self, name: &Path) -> Option<PathBuf> {
        let path = normalize(name)?;
        Some(
            path.strip_prefix(&self.dropped_folder)
                .unwrap_or(&path)
                .to_owned(),
        )
    }

    /// Creates anything but a directory.
    fn create(&mut self, place: &Path, entry: Entry) -> Result<()> {
        match entry.kind {
            EntryKind::File(content, len) => {
                self.limits.after(0, len.unwrap_or(0))?;
                remove_earlier(place)?;
                let written = self.copy(content, &File::create_new(place)?)?;
                ensure!(len.is_none_or(|len| len == written), DAMAGED);
                set_attributes(place, entry.mode, 0o400, entry.mtime)?;
            }
            EntryKind::Symlink(target) => {
                remove_earlier(place)?;
                symlink(target, place)?;
                mtime::set(place, entry.mtime)?;
            }
            EntryKind::HardLink(target) => {
                let target = self.hard_link_target(&target)?;
                // Naming a file twice makes tar store it as a link to itself.
                if target != place {
                    remove_earlier(place)?;
                    fs::hard_link(target, place).context("its hard link's target")?;
                }
            }
            EntryKind::Fifo => {
                remove_earlier(place)?;
                rustix::fs::mknodat(CWD, place, FileType::Fifo, Mode::RUSR, 0)?;
                set_attributes(place, entry.mode, 0, entry.mtime)?;
            }
            EntryKind::Device => log::warn!("leaving out the device {}", entry.name.display()),
            EntryKind::Directory => {}
        }
        Ok(())
    }

    /// Returns the content's length.
    fn copy(&mut self, content: &mut dyn Read, file: &File) -> Result<u64> {
        let (mut piece, mut len) = (Vec::new(), 0);
        loop {
            piece.clear();
            let count = content.take(PIECE).read_to_end(&mut piece);
            let count = count.context(DAMAGED)? as u64;
            self.limits = self.limits.after(0, count)?;
            if piece != [0; PIECE as usize] {
                file.write_all_at(&piece, len)?;
            }
            len += count;
            if count < PIECE {
                file.set_len(len)?;
                return Ok(len);
            }
        }
    }

    fn hard_link_target(&self, name: &Path) -> Result<PathBuf> {
        const LEAVES: &str = "it is a hard link that would leave the tree";
        let path = self.path_of(name).context(LEAVES)?;
        let mut folder = self.root.to_owned();
        for step in path.parent().context(LEAVES)? {
            folder.push(step);
            ensure!(
                !status_of(&folder)?.is_some_and(|it| it.is_symlink()),
                LEAVES
            );
        }
        Ok(self.root.join(path))
    }

    /// Makes sure that `path` and its parents are real directories.
    fn make_folders(&mut self, path: &Path) -> Result<()> {
        let mut folder = PathBuf::new();
        for step in path {
            let parent = self.root.join(&folder);
            folder.push(step);
            if self.checked_folder.starts_with(&folder) {
                continue;
            }
            match status_of(&parent.join(step))? {
                Some(status) if status.is_dir() => {}
                Some(_) => bail!(
                    "it could leave the tree: {} is a symlink or a file, not a directory",
                    folder.display()
                ),
                None => {
                    // A directory's own entry has been counted already.
                    self.limits = self.limits.after(u64::from(folder != path), 0)?;
                    edit_folder(&parent, || Ok(create_folder(&parent.join(step))?))?;
                }
            }
        }
        self.checked_folder = folder;
        Ok(())
    }
}

/// A directory that has no entry of its own must not depend on the umask or the clock.
fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir(path)?;
    set_attributes(path, 0o755, 0, 0)
}

/// `needed` are the permissions without which a user other than root could not pack the file.
fn set_attributes(path: &Path, mode: u32, needed: u32, time: u32) -> io::Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    set_mode(path, if is_root { mode } else { mode | needed })?;
    mtime::set(path, time)
}

fn remove_earlier(place: &Path) -> Result<()> {
    match fs::remove_file(place) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            bail!("it would replace a directory")
        }
        removed => Ok(removed?),
    }
}
