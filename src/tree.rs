//! A read-only tree of files: all that the FUSE adapter knows of what it serves.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use crate::wait::Wait;

/// An inode number. Apart from [`ROOT`], a number never comes to mean other content.
pub type Ino = u64;

pub const ROOT: Ino = 1;

/// The lifetime of what never changes.
pub const FOREVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The lifetime of the names in a root, whose targets an update can change.
///
/// Once it has passed, the kernel asks again, so nothing needs to track which names it holds.
pub const ROOT_NAME_LIFETIME: Duration = Duration::from_millis(500);

pub type Result<T> = std::result::Result<T, TreeError>;

/// Why a tree cannot answer. `fuse/errno.rs` maps these to errno.
#[derive(Debug, thiserror::Error)]
pub enum TreeError {
    /// The name does not exist, and the kernel may remember that for so long.
    #[error("no such entry")]
    NotFound(Duration),
    #[error("not allowed")]
    Denied,
    #[error("the operation does not suit this kind of entry")]
    WrongKind,
    #[error("the inode belongs to content that is gone")]
    Stale,
    /// Only with [`Wait::No`]: ask again with [`Wait::Yes`].
    #[error("the answer needs a wait")]
    WouldBlock,
    /// The data cannot be had. The text is for the log, and names what failed.
    #[error("{0}")]
    Unavailable(String),
}

/// An inode's file type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Directory,
    File,
    Symlink,
    BlockDevice,
    CharDevice,
    Fifo,
    Socket,
}

/// An inode's attributes, as `stat` shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub ino: Ino,
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    /// The bytes of `size` that are not holes.
    pub allocated: u64,
    pub mtime: SystemTime,
    /// How long the kernel may keep these attributes.
    pub lifetime: Duration,
}

/// The result of looking a name up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub attr: Attr,
    /// How long the kernel may keep the name bound to this inode.
    pub lifetime: Duration,
}

/// Takes a listing's next name, its entry, and the position that resumes after it.
///
/// `Break` means that the entry was not taken, and ends the listing.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &Entry, u64) -> ControlFlow<()>;

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

/// The kernel's cache of file contents.
pub trait PageCache: Send + Sync {
    /// Stores bytes of a file from an offset that is a multiple of the page size. False if the
    /// kernel does not know the inode.
    ///
    /// It waits for reads that are under way, so it must not be called while answering a request.
    fn fill(&self, ino: Ino, offset: u64, bytes: &[u8]) -> bool;
}

/// The content of one mount.
///
/// Each request is tried with [`Wait::No`] first, on a thread that all readers share, and again
/// with [`Wait::Yes`] on a thread of its own if that gives [`TreeError::WouldBlock`].
pub trait Tree: Send + Sync {
    /// Called once, before the first request.
    fn attach(&self, _pages: Arc<dyn PageCache>) {}

    /// The entry returned counts as one reference to its inode.
    fn lookup(&self, parent: Ino, name: &[u8], wait: Wait) -> Result<Entry>;

    fn attr(&self, ino: Ino, wait: Wait) -> Result<Attr>;

    /// Fails if the inode cannot be read. Only a tree whose inodes can go stale is asked.
    fn open(&self, ino: Ino, wait: Wait) -> Result<()> {
        self.attr(ino, wait).map(drop)
    }

    /// The directory that holds this one. The root is its own parent.
    fn parent(&self, directory: Ino, wait: Wait) -> Result<Ino>;

    /// Visits the entries from `position` (0 at first) on, without `.` and `..`.
    ///
    /// Each entry taken counts as one reference to its inode, also if an error follows it.
    fn list(&self, directory: Ino, position: u64, wait: Wait, visit: Visit<'_>) -> Result<()>;

    /// Appends `len` bytes from `offset` to `out`; fewer only at the end of the file.
    fn read(&self, ino: Ino, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()>;

    /// Called before the first read of a file that `process` is executing. It must not wait.
    fn note_program_start(&self, _ino: Ino, _process: u32) {}

    fn read_link(&self, ino: Ino, wait: Wait) -> Result<Vec<u8>>;

    fn xattrs(&self, ino: Ino, wait: Wait) -> Result<Vec<Xattr>>;

    /// Releases references. The count can include references that an earlier server handed out.
    fn forget(&self, ino: Ino, references: u64);
}
