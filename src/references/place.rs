//! Where a path in a package leads, once the package stands at `/pkg/DB/FULLNAME`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::format::squashfs::{Body, Image, ImageError, Inode};
use crate::name::FullName;

const BASE: &str = "/pkg";
/// The kernel's limit on symlinks in one path.
const MAX_LINKS: usize = 40;

/// A path of the form `/pkg/DATABASE/NAME/PATH`. The name is a full name or a prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackagePath {
    pub database: String,
    pub name: String,
    pub path: PathBuf,
}

impl PackagePath {
    pub fn of(path: &Path) -> Option<Self> {
        let mut parts = path.strip_prefix(BASE).ok()?.iter();
        Some(Self {
            database: parts.next()?.to_str()?.to_owned(),
            name: parts
                .next()?
                .to_str()
                .filter(|&name| name != "ld.so.cache")?
                .to_owned(),
            path: parts.collect(),
        })
    }
}

/// A place outside the package.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outside {
    Package(PackagePath),
    System(PathBuf),
}

#[derive(Clone, Debug)]
pub enum Place {
    Inside(Inode),
    /// The path stays in the package, and nothing is there.
    Missing,
    Outside(Outside),
}

/// Where programs expect a package.
pub fn root_of(database: &str, name: &FullName) -> PathBuf {
    Path::new(BASE).join(database).join(name.as_str())
}

/// An image, seen at the place where programs expect it.
pub struct Contents<'a> {
    pub image: &'a Image,
    root: PathBuf,
}

impl<'a> Contents<'a> {
    pub fn new(image: &'a Image, database: &str, name: &FullName) -> Self {
        let root = root_of(database, name);
        Self { image, root }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Follows an absolute path, or one from the package's root, through the package's symlinks.
    pub fn locate(&self, path: &Path) -> Result<Place, ImageError> {
        let mut ahead = reversed(&self.root.join(path));
        let mut at = PathBuf::new();
        // The inodes from the package's root down to `at`. Empty while `at` is outside.
        let mut trail: Vec<Inode> = Vec::new();
        let mut links = 0;
        while let Some(step) = ahead.pop() {
            match (step.as_bytes(), trail.last()) {
                (b"/", _) => {
                    at.push(step);
                    trail.clear();
                }
                (_, Some(inode)) if !inode.is_directory() => return Ok(Place::Missing),
                (b".", _) => {}
                (b"..", _) => {
                    at.pop();
                    trail.pop();
                }
                (_, None) => {
                    at.push(step);
                    if at == self.root {
                        trail.push(self.image.root()?);
                    }
                }
                (name, Some(directory)) => match self.image.lookup(directory, name)? {
                    None => return Ok(Place::Missing),
                    Some(inode) => match &inode.body {
                        Body::Symlink(_) if links == MAX_LINKS => return Ok(Place::Missing),
                        Body::Symlink(target) => {
                            links += 1;
                            ahead.extend(reversed(Path::new(OsStr::from_bytes(target))));
                        }
                        _ => {
                            at.push(step);
                            trail.push(inode);
                        }
                    },
                },
            }
        }
        Ok(match trail.pop() {
            Some(inode) => Place::Inside(inode),
            None => {
                Place::Outside(PackagePath::of(&at).map_or(Outside::System(at), Outside::Package))
            }
        })
    }
}

fn reversed(path: &Path) -> Vec<OsString> {
    path.iter().rev().map(OsString::from).collect()
}
