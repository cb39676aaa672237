//! Visits every path of an image.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::directory::Entries;
use super::{Image, Inode, Result, malformed};

const MAX_DEPTH: usize = 4096;

/// Everything below the root, depth first: each directory before what it holds. An error ends it.
pub struct Walk<'a> {
    image: &'a Image,
    /// The directories being listed, and the path of the innermost.
    open: Vec<Entries<'a>>,
    path: PathBuf,
    /// A directory that is met twice would make the walk endless.
    seen: HashSet<u32>,
}

impl Walk<'_> {
    fn step(&mut self) -> Result<Option<(PathBuf, Inode)>> {
        while let Some(entries) = self.open.last_mut() {
            let Some(entry) = entries.next().transpose()? else {
                self.open.pop();
                self.path.pop();
                continue;
            };
            let inode = self.image.inode_of(&entry)?;
            let path = self.path.join(OsStr::from_bytes(&entry.name));
            if inode.is_directory() {
                if !self.seen.insert(inode.number) || self.open.len() > MAX_DEPTH {
                    let table = self.image.superblock.directory_table;
                    return Err(malformed(
                        table,
                        "a directory listed twice or over 4,096 deep",
                    ));
                }
                self.open.push(self.image.entries(&inode)?);
                self.path.clone_from(&path);
            }
            return Ok(Some((path, inode)));
        }
        Ok(None)
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<(PathBuf, Inode)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().inspect_err(|_| self.open.clear()).transpose()
    }
}

impl Image {
    /// Paths are relative to the root, which is not among them.
    pub fn walk(&self) -> Result<Walk<'_>> {
        let root = self.root()?;
        Ok(Walk {
            image: self,
            open: vec![self.entries(&root)?],
            path: PathBuf::new(),
            seen: HashSet::from([root.number]),
        })
    }
}
