//! Where a path in a package leads when the package is mounted at `/pkg/DB/FULLNAME`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::{Files, Kind};
use crate::format::squashfs::{Image, Inode};
use crate::name::FullName;

/// Where absolute references expect the databases to be mounted.
pub(super) const BASE: &str = "/pkg";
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
    /// `None` if `path` does not have this form.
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

    pub fn absolute(&self) -> PathBuf {
        let mut absolute = Path::new(BASE).join(&self.database).join(&self.name);
        absolute.extend(&self.path);
        absolute
    }
}

/// An absolute path that is not in the package.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outside {
    Package(PackagePath),
    System(PathBuf),
}

impl Outside {
    pub fn of(path: PathBuf) -> Self {
        PackagePath::of(&path).map_or(Self::System(path), Self::Package)
    }

    pub fn absolute(&self) -> PathBuf {
        match self {
            Self::Package(path) => path.absolute(),
            Self::System(path) => path.clone(),
        }
    }
}

/// Where a path ends after its symlinks are followed.
#[derive(Clone, Debug)]
pub enum Place<Node = Inode> {
    Inside(Node),
    /// The path stays in the package, and nothing is there.
    Missing,
    Outside(Outside),
}

/// The folder of a package below `/pkg`.
pub fn root_of(database: &str, name: &FullName) -> PathBuf {
    Path::new(BASE).join(database).join(name.as_str())
}

/// A package's files, and the folder at which they will be mounted.
pub struct Contents<'a, F = Image> {
    /// The image, or the directory from which it will be built.
    pub image: &'a F,
    database: String,
    root: PathBuf,
}

impl<'a, F: Files> Contents<'a, F> {
    pub fn new(image: &'a F, database: &str, name: &FullName) -> Self {
        Self {
            image,
            database: database.to_owned(),
            root: root_of(database, name),
        }
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    /// `/pkg/DB/FULLNAME`.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Follows an absolute path, or one from the package's root, through the package's symlinks.
    pub fn locate(&self, path: &Path) -> Result<Place<F::Node>, F::Error> {
        Ok(self.canonicalize(path)?.0)
    }

    /// Whether `path` leads to a regular file of the package.
    pub fn has_file(&self, path: &Path) -> Result<bool, F::Error> {
        Ok(match self.locate(path)? {
            Place::Inside(node) => matches!(F::kind(&node), Kind::File { .. }),
            _ => false,
        })
    }

    /// As [`Self::locate`]. For a place inside, also gives its path from the root, without symlinks.
    pub fn canonicalize(&self, path: &Path) -> Result<(Place<F::Node>, PathBuf), F::Error> {
        let missing = || Ok((Place::Missing, PathBuf::new()));
        let mut remaining = reversed(&self.root.join(path));
        let mut current = PathBuf::new();
        // The nodes from the package's root down to `current`. Empty while that is outside.
        let mut nodes = Vec::new();
        let mut links = 0;
        while let Some(name) = remaining.pop() {
            match (name.as_bytes(), nodes.last()) {
                (b"/", _) => {
                    current.push(name);
                    nodes.clear();
                }
                (_, Some(node)) if F::kind(node) != Kind::Directory => return missing(),
                (b".", _) => {}
                (b"..", _) => {
                    current.pop();
                    nodes.pop();
                }
                (_, None) => {
                    current.push(name);
                    if current == self.root {
                        nodes.push(self.image.root_node()?);
                    }
                }
                (_, Some(directory)) => {
                    let Some(node) = self.image.child(directory, &name)? else {
                        return missing();
                    };
                    match F::kind(&node) {
                        Kind::Symlink(_) if links == MAX_LINKS => return missing(),
                        Kind::Symlink(target) => {
                            links += 1;
                            remaining.extend(reversed(&target));
                        }
                        _ => {
                            current.push(name);
                            nodes.push(node);
                        }
                    }
                }
            }
        }
        Ok(match (nodes.pop(), current.strip_prefix(&self.root)) {
            (Some(node), Ok(path)) => (Place::Inside(node), path.to_owned()),
            _ => (Place::Outside(Outside::of(current)), PathBuf::new()),
        })
    }

    /// The absolute path of the folder that holds `file`, which is what `$ORIGIN` means to it.
    pub fn folder_of(&self, file: &Path) -> PathBuf {
        let mut folder = self.root.join(file);
        folder.pop();
        folder
    }
}

fn reversed(path: &Path) -> Vec<OsString> {
    path.iter().rev().map(OsString::from).collect()
}
