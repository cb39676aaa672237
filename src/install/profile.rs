//! The profile: links to the commands and manual pages of the packages that were asked for.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};

use super::generation::Key;
use crate::format::squashfs::ImageError;
use crate::references::{Contents, Place};

pub const COMMAND_FOLDERS: [&str; 2] = ["bin", "sbin"];
const MANUAL_FOLDERS: [&str; 2] = ["share/man", "man"];

/// File names need not be UTF-8, and JSON must.
const ENCODED: &AsciiSet = &CONTROLS.add(b'%');

/// Each path in the profile, and the path in the package that it leads to.
#[derive(Default, Serialize, Deserialize)]
pub struct Exports(BTreeMap<String, String>);

impl Exports {
    pub fn of(contents: &Contents<'_>) -> Result<Self, ImageError> {
        let mut exports = Self::default();
        for folder in COMMAND_FOLDERS {
            exports.add_files(contents, folder.as_ref(), "bin".as_ref())?;
        }
        // Links stand only in folders named man*, and folders never do, so no link hides a folder.
        let is_section = |name: &OsStr| name.as_bytes().starts_with(b"man");
        for folder in MANUAL_FOLDERS.map(Path::new) {
            let mut sections = Vec::new();
            for (name, _) in children(contents, folder)? {
                if is_section(&name) {
                    sections.push(PathBuf::from(name));
                } else {
                    let translated = children(contents, &folder.join(&name))?.into_iter();
                    let translated = translated.filter(|(section, _)| is_section(section));
                    sections.extend(translated.map(|(section, _)| Path::new(&name).join(section)));
                }
            }
            for section in sections {
                exports.add_files(
                    contents,
                    &folder.join(&section),
                    &Path::new("share/man").join(&section),
                )?;
            }
        }
        Ok(exports)
    }

    /// The names in the profile's `bin`, sorted. Those that are not UTF-8 are left out.
    pub fn commands(&self) -> Vec<String> {
        let names = self.0.keys().filter_map(|link| link.strip_prefix("bin/"));
        let decode = |name| Some(percent_decode_str(name).decode_utf8().ok()?.into_owned());
        names.filter_map(decode).collect()
    }

    fn add_files(
        &mut self,
        contents: &Contents<'_>,
        from: &Path,
        to: &Path,
    ) -> Result<(), ImageError> {
        let encode =
            |path: PathBuf| percent_encode(path.as_os_str().as_bytes(), ENCODED).to_string();
        for (name, is_directory) in children(contents, from)? {
            if !is_directory {
                self.0
                    .entry(encode(to.join(&name)))
                    .or_insert_with(|| encode(from.join(&name)));
            }
        }
        Ok(())
    }
}

/// The names in a folder of the package, and whether each is a directory.
fn children(contents: &Contents<'_>, folder: &Path) -> Result<Vec<(OsString, bool)>, ImageError> {
    let image = contents.image;
    match contents.locate(folder)? {
        Place::Inside(inode) if inode.is_directory() => (image.entries(&inode)?)
            .map(|entry| {
                let entry = entry?;
                let is_directory = image.inode_of(&entry)?.is_directory();
                Ok((OsStr::from_bytes(&entry.name).to_owned(), is_directory))
            })
            .collect(),
        _ => Ok(Vec::new()),
    }
}

/// A path that two packages provide. The one that was installed first keeps it.
pub struct Clash {
    pub path: PathBuf,
    pub kept: Key,
    pub hidden: Key,
}

#[derive(Default)]
pub struct Profile {
    links: BTreeMap<PathBuf, (Key, PathBuf)>,
    pub clashes: Vec<Clash>,
}

impl Profile {
    /// `root` is where the package is on the mount.
    pub fn add(&mut self, key: &Key, root: &Path, exports: &Exports) {
        let decode =
            |path: &str| PathBuf::from(OsString::from_vec(percent_decode_str(path).collect()));
        for (link, target) in &exports.0 {
            match self.links.entry(decode(link)) {
                Entry::Vacant(free) => drop(free.insert((key.clone(), root.join(decode(target))))),
                Entry::Occupied(taken) if taken.get().0 == *key => {}
                Entry::Occupied(taken) => self.clashes.push(Clash {
                    path: taken.key().clone(),
                    kept: taken.get().0.clone(),
                    hidden: key.clone(),
                }),
            }
        }
    }

    pub fn write(&self, directory: &Path) -> io::Result<()> {
        fs::create_dir_all(directory.join("bin"))?;
        for (link, (_, target)) in &self.links {
            let link = directory.join(link);
            fs::create_dir_all(link.parent().unwrap_or(directory))?;
            symlink(target, link)?;
        }
        Ok(())
    }
}
