//! What is inside one package, under the inode numbers that the catalog gave it.
//!
//! A package's range starts with its symlink. Image inode `n` follows at `n`, except that the root
//! and inode 1 change places: the root's number is then known without the image.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::attr;
use super::unsigned::UnsignedImage;
use crate::database::Package;
use crate::error::Failure;
use crate::format::squashfs::{Body, Image, ImageError, Inode};
use crate::name::FullName;
use crate::tree::{Attr, Entry, FOREVER, Ino, ROOT, Result, TreeError, Visit, Wait, Xattr};

/// Bounds the way up to a package's root, which a malformed image makes endless.
const MAX_DEPTH: usize = 64;

/// A package of the repository, or an image from the folder of unsigned ones.
#[derive(Clone)]
pub enum PackageSource {
    Signed(Arc<Package>),
    Unsigned(Arc<UnsignedImage>),
}

/// One package's files, as one request sees them.
#[derive(Clone)]
pub struct PackageFiles {
    pub first_inode: Ino,
    pub source: PackageSource,
    pub wait: Wait,
}

pub fn root_of(first_inode: Ino) -> Ino {
    first_inode + 1
}

impl PackageFiles {
    pub fn image(&self) -> &Image {
        match &self.source {
            PackageSource::Signed(package) => package.image(self.wait),
            PackageSource::Unsigned(unsigned) => &unsigned.image,
        }
    }

    /// The same files, read without waiting for the network.
    pub fn nonblocking(&self) -> Self {
        Self {
            wait: Wait::No,
            ..self.clone()
        }
    }

    /// Whether every lookup and listing can be answered without the network.
    pub fn has_tables(&self) -> bool {
        match &self.source {
            PackageSource::Signed(package) => package.has_tables(),
            PackageSource::Unsigned(_) => true,
        }
    }

    /// A directory's path below the mount point. `None` if it cannot be read or lies too deep.
    pub fn path_of(&self, mut directory: Ino) -> Option<PathBuf> {
        let mut names = Vec::new();
        while directory != root_of(self.first_inode) {
            let parent = self
                .parent(directory)
                .ok()
                .filter(|_| names.len() < MAX_DEPTH)?;
            let number = self.inode(directory).ok()?.number;
            let name = self.image().name_of(&self.inode(parent).ok()?, number);
            names.push(OsString::from_vec(name.ok()??));
            directory = parent;
        }
        names.push(self.name().as_str().into());
        Some(names.into_iter().rev().collect())
    }

    fn name(&self) -> &FullName {
        match &self.source {
            PackageSource::Signed(package) => &package.name,
            PackageSource::Unsigned(unsigned) => &unsigned.name,
        }
    }

    /// Turns an image's inode number into its offset in the package's range, and back.
    fn swap_root(&self, number: u32) -> u32 {
        let root = match &self.source {
            PackageSource::Signed(package) => package.root,
            PackageSource::Unsigned(unsigned) => unsigned.root,
        };
        match number {
            1 => root,
            _ if number == root => 1,
            _ => number,
        }
    }

    pub fn ino(&self, number: u32) -> Ino {
        self.first_inode + Ino::from(self.swap_root(number))
    }

    /// Puts the package's name before an error of its image.
    pub fn with_package_name<T>(&self, result: std::result::Result<T, ImageError>) -> Result<T> {
        Ok(result.map_err(|error| Failure::from(error).about(self.name()))?)
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.with_package_name(
            self.image()
                .inode(self.swap_root((ino - self.first_inode) as u32)),
        )
    }

    fn entry(&self, inode: &Inode) -> Entry {
        Entry {
            attr: attr::of_inode(self.ino(inode.number), inode),
            lifetime: FOREVER,
        }
    }

    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        Ok(attr::of_inode(ino, &self.inode(ino)?))
    }

    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Entry> {
        if let PackageSource::Signed(package) = &self.source {
            package.fetch_profile();
        }
        let child = self.with_package_name(self.image().lookup(&self.inode(parent)?, name))?;
        child
            .map(|inode| self.entry(&inode))
            .ok_or(TreeError::NotFound(FOREVER))
    }

    pub fn parent(&self, ino: Ino) -> Result<Ino> {
        match self.inode(ino)?.body {
            _ if ino == root_of(self.first_inode) => Ok(ROOT),
            Body::Directory(directory) => Ok(self.ino(directory.parent)),
            _ => Err(TreeError::WrongKind),
        }
    }

    pub fn list(&self, ino: Ino, position: u64, visit: Visit<'_>) -> Result<()> {
        let image = self.image();
        for entry in self.with_package_name(image.entries_from(&self.inode(ino)?, position))? {
            let entry = self.with_package_name(entry)?;
            let inode = self.with_package_name(image.inode_of(&entry))?;
            if visit(&entry.name, &self.entry(&inode), entry.next).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.inode(ino)?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(TreeError::WrongKind),
        }
    }

    pub fn xattrs(&self, ino: Ino) -> Result<Vec<Xattr>> {
        let xattrs = self.with_package_name(self.image().xattrs(&self.inode(ino)?))?;
        Ok(xattrs
            .into_iter()
            .map(|(name, value)| Xattr { name, value })
            .collect())
    }
}
