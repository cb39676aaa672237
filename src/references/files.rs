//! One way to read a package's files, whether they are in an image or still in a directory.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::format::elf::{self, Linkage};
use crate::format::squashfs::{Body, Image, ImageError, Inode};

/// The type of a directory entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Directory,
    File { executable: bool },
    Symlink(PathBuf),
    Other,
}

/// A read-only tree of files. No method follows a symlink.
pub trait Files {
    /// A file, directory or symlink of the tree.
    type Node: Clone;
    type Error;

    fn kind(node: &Self::Node) -> Kind;

    fn root_node(&self) -> Result<Self::Node, Self::Error>;

    fn child(&self, parent: &Self::Node, name: &OsStr) -> Result<Option<Self::Node>, Self::Error>;

    /// The names in a directory, sorted.
    fn names(&self, directory: &Self::Node) -> Result<Vec<OsString>, Self::Error>;

    /// Visits everything below the root, with its path from the root.
    fn visit_all(
        &self,
        visit: impl FnMut(PathBuf, Self::Node) -> Result<(), Self::Error>,
    ) -> Result<(), Self::Error>;

    /// Returns less than `len` bytes only at the end of the file.
    fn read_part(&self, file: &Self::Node, offset: u64, len: u64) -> Result<Vec<u8>, Self::Error>;

    /// `None` unless `node` is an ELF file.
    fn linkage(&self, node: &Self::Node) -> Result<Option<Linkage>, Self::Error> {
        match Self::kind(node) {
            Kind::File { .. } => elf::linkage(|offset, len| self.read_part(node, offset, len)),
            _ => Ok(None),
        }
    }
}

impl Files for Image {
    type Node = Inode;
    type Error = ImageError;

    fn kind(inode: &Inode) -> Kind {
        match &inode.body {
            Body::Directory(_) => Kind::Directory,
            Body::File(_) => Kind::File {
                executable: inode.permissions & 0o111 != 0,
            },
            Body::Symlink(target) => Kind::Symlink(OsStr::from_bytes(target).into()),
            _ => Kind::Other,
        }
    }

    fn root_node(&self) -> Result<Inode, ImageError> {
        self.root()
    }

    fn child(&self, parent: &Inode, name: &OsStr) -> Result<Option<Inode>, ImageError> {
        self.lookup(parent, name.as_bytes())
    }

    fn names(&self, directory: &Inode) -> Result<Vec<OsString>, ImageError> {
        let entries = self.entries(directory)?;
        entries
            .map(|entry| Ok(OsString::from_vec(entry?.name)))
            .collect()
    }

    fn visit_all(
        &self,
        mut visit: impl FnMut(PathBuf, Inode) -> Result<(), ImageError>,
    ) -> Result<(), ImageError> {
        self.walk()?
            .try_for_each(|entry| entry.and_then(|(path, inode)| visit(path, inode)))
    }

    fn read_part(&self, file: &Inode, offset: u64, len: u64) -> Result<Vec<u8>, ImageError> {
        let mut bytes = Vec::new();
        self.read(file, offset, len as usize, &mut bytes)?;
        Ok(bytes)
    }
}

/// A directory on this machine that is going to be packed.
pub struct Directory<'a>(pub &'a Path);

/// A file, directory or symlink below a [`Directory`].
#[derive(Clone)]
pub struct LocalNode {
    path: PathBuf,
    kind: Kind,
}

impl LocalNode {
    fn at(path: PathBuf) -> io::Result<Self> {
        let status = path.symlink_metadata().map_err(with_path(&path))?;
        let kind = if status.is_dir() {
            Kind::Directory
        } else if status.is_file() {
            let executable = status.mode() & 0o111 != 0;
            Kind::File { executable }
        } else if status.is_symlink() {
            Kind::Symlink(path.read_link().map_err(with_path(&path))?)
        } else {
            Kind::Other
        };
        Ok(Self { path, kind })
    }
}

impl Files for Directory<'_> {
    type Node = LocalNode;
    type Error = io::Error;

    fn kind(node: &LocalNode) -> Kind {
        node.kind.clone()
    }

    fn root_node(&self) -> io::Result<LocalNode> {
        LocalNode::at(self.0.join("."))
    }

    fn child(&self, parent: &LocalNode, name: &OsStr) -> io::Result<Option<LocalNode>> {
        use ErrorKind::{InvalidFilename, NotFound};
        match LocalNode::at(parent.path.join(name)) {
            Err(error) if matches!(error.kind(), NotFound | InvalidFilename) => Ok(None),
            node => node.map(Some),
        }
    }

    fn names(&self, directory: &LocalNode) -> io::Result<Vec<OsString>> {
        let list = || -> io::Result<Vec<_>> {
            let entries = fs::read_dir(&directory.path)?;
            entries.map(|entry| Ok(entry?.file_name())).collect()
        };
        let mut names = list().map_err(with_path(&directory.path))?;
        names.sort();
        Ok(names)
    }

    fn visit_all(
        &self,
        mut visit: impl FnMut(PathBuf, LocalNode) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut pending = vec![(PathBuf::new(), self.root_node()?)];
        while let Some((path, directory)) = pending.pop() {
            for name in self.names(&directory)? {
                let node = LocalNode::at(directory.path.join(&name))?;
                if node.kind == Kind::Directory {
                    pending.push((path.join(&name), node.clone()));
                }
                visit(path.join(name), node)?;
            }
        }
        Ok(())
    }

    fn read_part(&self, file: &LocalNode, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        File::open(&file.path)
            .and_then(|opened| read_range(&opened, offset, len))
            .map_err(with_path(&file.path))
    }
}

/// Reads the ELF headers of a file on this machine. `None` if it is not an ELF file.
pub fn linkage_of_file(path: &Path) -> io::Result<Option<Linkage>> {
    // Opening a named pipe would block.
    if !path.metadata()?.is_file() {
        return Ok(None);
    }
    let file = File::open(path)?;
    elf::linkage(|offset, len| read_range(&file, offset, len))
}

fn read_range(mut file: &File, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(offset.min(file.metadata()?.len())))?;
    file.take(len).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Adds a path to an error's message, and keeps its kind.
fn with_path(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
