//! One load of a view's source: its nodes, and the inode numbers that the kernel has for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::inodes::{InodeAllocator, InodeTable, InodeTarget, KnownDirectory};
use super::node::{Body, Content, Node};
use crate::tree::{
    Attr, Entry, FOREVER, Ino, Kind, ROOT, ROOT_NAME_LIFETIME, Result, TreeError, Visit, Wait,
};

/// A file of this size takes several reads, so its content is cached between them.
const MIN_CACHED_FILE_SIZE: u64 = 16 << 10;
const MAX_CACHED_FILES: usize = 16;

/// The longest target that the kernel takes.
const MAX_LINK: u64 = 4095;

/// The attributes of nodes for which the file records none.
#[derive(Clone, Copy)]
pub struct DefaultAttributes {
    pub uid: u32,
    pub gid: u32,
    pub mtime: SystemTime,
}

/// One revision of a view's content.
pub struct Snapshot {
    defaults: DefaultAttributes,
    inodes: Mutex<InodeTable>,
    /// The large files that were read last, the latest first.
    cached_files: Mutex<VecDeque<(Ino, Arc<dyn Content>)>>,
}

impl Snapshot {
    pub fn new(
        root: &Node,
        defaults: DefaultAttributes,
        numbers: Arc<InodeAllocator>,
    ) -> Result<Self> {
        let Body::Directory(directory) = &root.body else {
            return Err(TreeError::WrongKind);
        };
        let mut inodes = InodeTable::new(numbers);
        inodes.add_directory_reference(ROOT, ROOT, root, directory)?;
        Ok(Self {
            defaults,
            inodes: Mutex::new(inodes),
            cached_files: Mutex::default(),
        })
    }

    /// Whether this snapshot gave out `ino`, and the kernel still holds it.
    pub fn knows(&self, ino: Ino) -> bool {
        self.inodes.lock().find(ino).is_some()
    }

    pub fn node(&self, ino: Ino) -> Result<Node> {
        let place = self.inodes.lock().find(ino);
        match place.ok_or(TreeError::Stale)? {
            InodeTarget::Directory(folder) => Ok(folder.node.clone()),
            InodeTarget::Entry(folder, position) => folder.directory.clone().child(position),
        }
    }

    pub fn folder(&self, ino: Ino) -> Result<Arc<KnownDirectory>> {
        match self.inodes.lock().find(ino).ok_or(TreeError::Stale)? {
            InodeTarget::Directory(folder) => Ok(folder),
            InodeTarget::Entry(..) => Err(TreeError::WrongKind),
        }
    }

    pub fn lookup(&self, parent: Ino, name: &[u8], wait: Wait) -> Result<Entry> {
        let folder = self.folder(parent)?;
        let position = (folder.names.position(&*folder.directory, name, wait)?)
            .ok_or(TreeError::NotFound(name_lifetime(parent)))?;
        self.referenced_entry(&folder, position, wait)
    }

    /// A listing resumes after an inode number, which ties it to this snapshot.
    pub fn list(&self, directory: Ino, after: Ino, wait: Wait, visit: Visit<'_>) -> Result<()> {
        let folder = self.folder(directory)?;
        let start = match after {
            0 => 0,
            _ => after.checked_sub(folder.first).ok_or(TreeError::Stale)? + 1,
        };
        for position in start as usize..folder.directory.count() {
            let Some(name) = folder.names.at(&*folder.directory, position, wait)? else {
                continue;
            };
            let entry = match self.referenced_entry(&folder, position, wait) {
                Err(TreeError::Unavailable(_)) => {
                    self.referenced_damaged_entry(&folder, position)?
                }
                entry => entry?,
            };
            if visit(&name, &entry, entry.attr.ino).is_break() {
                self.forget(entry.attr.ino, 1);
                break;
            }
        }
        Ok(())
    }

    /// The entry at `position`, counting the reference that the kernel gets with it.
    fn referenced_entry(
        &self,
        folder: &KnownDirectory,
        position: usize,
        wait: Wait,
    ) -> Result<Entry> {
        let ino = folder.first + position as u64;
        let node = folder.directory.clone().child(position)?;
        let attr = self.attr(ino, &node, wait)?;
        let mut inodes = self.inodes.lock();
        match &node.body {
            Body::Directory(directory) => {
                inodes.add_directory_reference(ino, folder.ino, &node, directory)?
            }
            _ => inodes.add_reference(folder.ino)?,
        }
        let lifetime = name_lifetime(folder.ino);
        Ok(Entry { attr, lifetime })
    }

    /// Lets a damaged entry be listed. The kernel must not cache it, so that each use gets the error.
    fn referenced_damaged_entry(&self, folder: &KnownDirectory, position: usize) -> Result<Entry> {
        let ino = folder.first + position as u64;
        let lifetime = Duration::ZERO;
        let attr = self.attr(ino, &Node::file(Vec::new()), Wait::No)?;
        let attr = Attr { lifetime, ..attr };
        self.inodes.lock().add_reference(folder.ino)?;
        Ok(Entry { attr, lifetime })
    }

    pub fn forget(&self, ino: Ino, references: u64) {
        self.inodes.lock().forget(ino, references);
    }

    pub fn attr(&self, ino: Ino, node: &Node, wait: Wait) -> Result<Attr> {
        let (kind, permissions, size) = match &node.body {
            Body::Directory(_) => (Kind::Directory, 0o555, 0),
            Body::File(content) => (Kind::File, 0o444, content.size(wait)?),
            Body::Symlink(target) => (Kind::Symlink, 0o777, target.size(wait)?),
            Body::Special(kind) => (*kind, 0o444, 0),
        };
        if i64::try_from(size).is_err() {
            return Err(TreeError::Unavailable(format!("a file of {size} bytes")));
        }
        let (recorded, defaults) = (node.recorded.as_deref(), self.defaults);
        Ok(Attr {
            ino,
            kind,
            permissions: recorded.map_or(permissions, |own| own.permissions),
            uid: recorded.and_then(|own| own.uid).unwrap_or(defaults.uid),
            gid: recorded.and_then(|own| own.gid).unwrap_or(defaults.gid),
            // For a directory, 1 tells `find` that the subdirectories have not been counted.
            nlink: 1,
            rdev: 0,
            size,
            allocated: size,
            mtime: recorded.and_then(|own| own.mtime).unwrap_or(defaults.mtime),
            lifetime: FOREVER,
        })
    }

    pub fn read(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        wait: Wait,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.content(ino, wait)?.read(offset, len, wait, out)
    }

    fn content(&self, ino: Ino, wait: Wait) -> Result<Arc<dyn Content>> {
        if let Some(content) = move_to_front(&mut self.cached_files.lock(), ino) {
            return Ok(content);
        }
        let Body::File(content) = self.node(ino)?.body else {
            return Err(TreeError::WrongKind);
        };
        if content.size(wait)? >= MIN_CACHED_FILE_SIZE {
            let mut cached_files = self.cached_files.lock();
            if let Some(cached) = move_to_front(&mut cached_files, ino) {
                return Ok(cached);
            }
            cached_files.truncate(MAX_CACHED_FILES - 1);
            cached_files.push_front((ino, content.clone()));
        }
        Ok(content)
    }

    pub fn read_link(&self, ino: Ino, wait: Wait) -> Result<Vec<u8>> {
        let Body::Symlink(content) = self.node(ino)?.body else {
            return Err(TreeError::WrongKind);
        };
        let size = content.size(wait)?;
        if size > MAX_LINK {
            let problem = format!("a symlink of {size} bytes, over the kernel's limit");
            return Err(TreeError::Unavailable(problem));
        }
        let mut target = Vec::new();
        content.read(0, size as usize, wait, &mut target)?;
        Ok(target)
    }
}

/// How long the kernel may cache a name. Only those in the root change: a reload gives every other
/// directory a new inode.
fn name_lifetime(directory: Ino) -> Duration {
    if directory == ROOT {
        ROOT_NAME_LIFETIME
    } else {
        FOREVER
    }
}

fn move_to_front(
    cached_files: &mut VecDeque<(Ino, Arc<dyn Content>)>,
    ino: Ino,
) -> Option<Arc<dyn Content>> {
    let (_, content) =
        cached_files.remove(cached_files.iter().position(|&(other, _)| other == ino)?)?;
    cached_files.push_front((ino, content.clone()));
    Some(content)
}
