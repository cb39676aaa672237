//! Translates the kernel's requests into calls on a tree, and the results into replies.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus,
    ReplyEntry, ReplyIoctl, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};

use super::errno::to_errno;
use super::thread_stop::ThreadStop;
use super::waiting::{Waiter, WaitingRequests};
use crate::pool::Pool;
use crate::sys;
use crate::tree::{Attr, Entry, Ino, Kind, Result, Tree, TreeError, Wait, Xattr};

/// The size of the largest read. The kernel takes it from the limit on writes.
const MAX_READ: u32 = 1 << 20;
/// Read-ahead stops for everybody once this many reads are unanswered.
const MAX_BACKGROUND: u16 = 4096;
/// Reported as `st_blksize`, by which some programs size their reads.
const PREFERRED_READ: u32 = 4096;
const BLOCK: u32 = 4096;
const MAX_NAME: u32 = 255;
/// `.` and `..` come first in a listing.
const DOT_ENTRIES: u64 = 2;
/// The kernel's `__FMODE_EXEC`, which it leaves in the flags of a file that `execve` has opened.
const OPENED_BY_EXECVE: i32 = 0x20;
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// How long a tree's inode numbers stay valid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InodeLifetime {
    /// Every server knows them, so the kernel opens files without asking.
    Permanent,
    /// They are stale after a handover. Each `open` is checked, because `ESTALE` there makes the
    /// kernel look the path up again.
    PerServer,
}

/// What a tree answers a request with.
trait Answer: 'static {
    const IS_LOOKUP: bool = false;

    /// The inodes for which the tree has counted a reference of the kernel's.
    fn references(&self) -> &[Ino] {
        &[]
    }
}

impl Answer for Entry {
    const IS_LOOKUP: bool = true;

    fn references(&self) -> &[Ino] {
        std::slice::from_ref(&self.attr.ino)
    }
}

/// The entries of a listing that had to wait.
impl Answer for Vec<Ino> {
    fn references(&self) -> &[Ino] {
        self
    }
}

impl Answer for () {}
impl Answer for Attr {}
impl Answer for Vec<u8> {}
impl Answer for Vec<Xattr> {}
impl Answer for Option<Xattr> {}

/// Answers the requests of one mount.
pub struct RequestHandler {
    tree: Arc<dyn Tree>,
    inode_lifetime: InodeLifetime,
    pool: Arc<Pool>,
    waiting: Arc<WaitingRequests>,
    thread_stop: Arc<ThreadStop>,
}

impl RequestHandler {
    pub fn new(
        tree: Arc<dyn Tree>,
        inode_lifetime: InodeLifetime,
        pool: Arc<Pool>,
        waiting: Arc<WaitingRequests>,
        thread_stop: Arc<ThreadStop>,
    ) -> Self {
        Self {
            tree,
            inode_lifetime,
            pool,
            waiting,
            thread_stop,
        }
    }

    /// Asks the tree on this thread, and again on one of the pool if the answer needs a wait.
    fn answer<R: Send + 'static, T: Answer>(
        &self,
        request: &Request,
        mut reply: R,
        ask: impl Fn(&dyn Tree, Wait, &mut R) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        match catch_panic(|| ask(&*self.tree, Wait::No, &mut reply)) {
            // The server itself reads this mount, for a certificate perhaps. Waiting would deadlock.
            Err(TreeError::WouldBlock) if sys::is_own_thread(request.pid()) => {
                let cause = "the daemon needs a file of its own mount; install that package";
                send(reply, Err(TreeError::Unavailable(cause.into())));
            }
            Err(TreeError::WouldBlock) => {
                let (tree, waiting) = (Arc::clone(&self.tree), Arc::clone(&self.waiting));
                let id = request.unique().0;
                let waiter = Waiter {
                    thread: request.pid(),
                    // In other trees, the one `ESTALE` that a call may get has its own use.
                    is_restartable: T::IS_LOOKUP && self.inode_lifetime == InodeLifetime::Permanent,
                };
                waiting.add(id, waiter);
                let queued = self.pool.run(move || {
                    let result = catch_panic(|| ask(&*tree, Wait::Yes, &mut reply));
                    if waiting.take(id) {
                        send(reply, result);
                    } else if let Ok(unsent) = result {
                        (unsent.references().iter()).for_each(|&ino| tree.forget(ino, 1));
                    }
                });
                // Dropping the reply has answered `EIO`.
                if let Err(error) = queued {
                    self.waiting.take(id);
                    log::error!("a request is refused: {error}");
                }
            }
            result => send(reply, result),
        }
    }

    fn open_with(&self, request: &Request, ino: Ino, flags: FopenFlags, reply: ReplyOpen) {
        match self.inode_lifetime {
            // After this answer the kernel sends no more opens or releases, and keeps its caches.
            InodeLifetime::Permanent => reply.error(Errno::ENOSYS),
            InodeLifetime::PerServer => self.answer(
                request,
                reply,
                move |tree, wait, _| tree.open(ino, wait),
                move |reply, result| match result {
                    Ok(()) => reply.opened(FileHandle(0), flags | FopenFlags::FOPEN_KEEP_CACHE),
                    Err(error) => reply.error(to_errno(&error)),
                },
            ),
        }
    }
}

/// Other operations get `ENOSYS`, after which the kernel stops sending them.
impl Filesystem for RequestHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        let refused = |_| io::Error::other("the kernel's FUSE is too old; apkg needs Linux 5.10");
        config.add_capabilities(wanted).map_err(refused)?;
        // These fail only for values out of range.
        _ = config.set_max_write(MAX_READ);
        _ = config.set_max_background(MAX_BACKGROUND);
        _ = config.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.answer(
            request,
            reply,
            move |tree, wait, _| tree.lookup(parent.0, &name, wait),
            |reply, result| match result {
                Ok(Entry { attr, lifetime }) => {
                    reply.entry_with_ttls(&attr.lifetime, &lifetime, &file_attr(&attr), GENERATION);
                }
                // Inode 0 is the form of "no such name" that the kernel caches.
                Err(TreeError::NotFound(lifetime)) => {
                    reply.entry(&lifetime, &inode_only_attr(0), GENERATION)
                }
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        _ = catch_unwind(AssertUnwindSafe(|| self.tree.forget(ino.0, references)));
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(
            request,
            reply,
            move |tree, wait, _| tree.attr(ino.0, wait),
            |reply, result| match result {
                Ok(attr) => reply.attr(&attr.lifetime, &file_attr(&attr)),
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(
            request,
            reply,
            move |tree, wait, _| tree.read_link(ino.0, wait),
            |reply, result| match result {
                Ok(target) => reply.data(&target),
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn open(&self, request: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_with(request, ino.0, FopenFlags::empty(), reply);
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_with(request, ino.0, FopenFlags::FOPEN_CACHE_DIR, reply);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if offset == 0 && flags.0 & OPENED_BY_EXECVE != 0 {
            let note = || self.tree.note_program_start(ino.0, request.pid());
            _ = catch_unwind(AssertUnwindSafe(note));
        }
        self.answer(
            request,
            reply,
            move |tree, wait, _| {
                let mut buffer = READ_BUFFER.take();
                buffer.clear();
                tree.read(ino.0, offset, size as usize, wait, &mut buffer)?;
                Ok(buffer)
            },
            |reply, result| match result {
                Ok(buffer) => {
                    reply.data(&buffer);
                    READ_BUFFER.set(buffer);
                }
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.answer(
            request,
            Listing { reply, offset },
            move |tree, wait, listing| listing.fill(tree, ino.0, wait),
            |listing, result| match result {
                Ok(_) => listing.reply.ok(),
                Err(error) => listing.reply.error(to_errno(&error)),
            },
        );
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(0, 0, 0, 0, 0, BLOCK, MAX_NAME, BLOCK);
        self.thread_stop.park_if_requested();
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        buffer_size: u32,
        reply: ReplyXattr,
    ) {
        let name = name.as_bytes().to_vec();
        self.answer(
            request,
            reply,
            move |tree, wait, _| {
                let mut xattrs = tree.xattrs(ino.0, wait)?.into_iter();
                Ok(xattrs.find(|xattr| xattr.name == name))
            },
            move |reply, result| match result {
                Ok(Some(xattr)) => send_sized(reply, &xattr.value, buffer_size),
                Ok(None) => reply.error(Errno::ENODATA),
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, buffer_size: u32, reply: ReplyXattr) {
        let privileged = request.uid() == Some(0);
        self.answer(
            request,
            reply,
            move |tree, wait, _| tree.xattrs(ino.0, wait),
            move |reply, result| match result {
                Ok(xattrs) => {
                    // As on other filesystems, users are not shown names that they cannot read.
                    let names: Vec<u8> = (xattrs.into_iter())
                        .filter(|xattr| privileged || !xattr.name.starts_with(b"trusted."))
                        .flat_map(|xattr| xattr.name.into_iter().chain([0]))
                        .collect();
                    send_sized(reply, &names, buffer_size);
                }
                Err(error) => reply.error(to_errno(&error)),
            },
        );
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        // With any other error, overlayfs gives up copying a file.
        reply.error(Errno::ENOTTY);
    }
}

/// A reply that is being filled, possibly over two attempts.
struct Listing {
    reply: ReplyDirectoryPlus,
    /// Where the listing goes on: after the last entry in the reply.
    offset: u64,
}

impl Listing {
    fn fill(&mut self, tree: &dyn Tree, directory: Ino, wait: Wait) -> Result<Vec<Ino>> {
        let mut waited_for = Vec::new();
        while self.offset < DOT_ENTRIES {
            let (name, ino) = match self.offset {
                0 => (".", directory),
                _ => ("..", tree.parent(directory, wait)?),
            };
            // The kernel takes only the number from these two, and no reference.
            let added = self.add(
                name.as_bytes(),
                &inode_only_attr(ino),
                Duration::ZERO,
                self.offset + 1,
            );
            if added.is_break() {
                return Ok(waited_for);
            }
        }
        let start = self.offset;
        let listed = tree.list(
            directory,
            start - DOT_ENTRIES,
            wait,
            &mut |name, entry, next| {
                let lifetime = entry.lifetime.min(entry.attr.lifetime);
                self.add(name, &file_attr(&entry.attr), lifetime, next + DOT_ENTRIES)?;
                if wait == Wait::Yes {
                    waited_for.push(entry.attr.ino);
                }
                ControlFlow::Continue(())
            },
        );
        // Entries already added must be sent, because the tree has counted references for them.
        // An error after them recurs in the next request.
        if self.offset == start {
            listed?;
        }
        Ok(waited_for)
    }

    fn add(&mut self, name: &[u8], attr: &FileAttr, life: Duration, next: u64) -> ControlFlow<()> {
        let name = OsStr::from_bytes(name);
        let full = self
            .reply
            .add(attr.ino, next, name, &life, attr, GENERATION);
        if full {
            return ControlFlow::Break(());
        }
        self.offset = next;
        ControlFlow::Continue(())
    }
}

/// Turns a panic into an error for this request, so that the thread keeps serving.
fn catch_panic<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(TreeError::Unavailable("a request met a bug in apkg".into())))
}

/// Replies with `bytes`, or with their length if the caller passed no buffer.
fn send_sized(reply: ReplyXattr, bytes: &[u8], buffer_size: u32) {
    match u32::try_from(bytes.len()) {
        Ok(size) if buffer_size == 0 => reply.size(size),
        Ok(size) if size <= buffer_size => reply.data(bytes),
        _ => reply.error(Errno::ERANGE),
    }
}

fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino),
        size: attr.size,
        blocks: attr.allocated.div_ceil(512),
        atime: attr.mtime,
        mtime: attr.mtime,
        ctime: attr.mtime,
        crtime: attr.mtime,
        kind: match attr.kind {
            Kind::Directory => FileType::Directory,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
            Kind::BlockDevice => FileType::BlockDevice,
            Kind::CharDevice => FileType::CharDevice,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
        },
        perm: attr.permissions,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_READ,
        flags: 0,
    }
}

/// Attributes for replies in which the kernel reads only the inode number.
fn inode_only_attr(ino: Ino) -> FileAttr {
    file_attr(&Attr {
        ino,
        kind: Kind::Directory,
        permissions: 0,
        uid: 0,
        gid: 0,
        nlink: 0,
        rdev: 0,
        size: 0,
        allocated: 0,
        mtime: UNIX_EPOCH,
        lifetime: Duration::ZERO,
    })
}
