//! Serves a source that changes as a [`Tree`], one snapshot at a time.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::inodes::InodeAllocator;
use super::node::{Body, Node};
use super::snapshot::{DefaultAttributes, Snapshot};
use crate::tree::{
    Attr, Entry, Ino, Kind, ROOT, ROOT_NAME_LIFETIME, Result, Tree, TreeError, Visit, Wait, Xattr,
};

const TYPE_XATTR: &[u8] = b"user.apkg.type";

/// How long the kernel may cache an answer about the root, plus time for the answer to reach it.
pub const ROOT_CACHE_TIME: Duration = ROOT_NAME_LIFETIME.saturating_add(Duration::from_millis(100));

/// Where a view's content comes from.
pub trait Source: Send + Sync {
    /// What the log calls it.
    fn label(&self) -> String;

    /// Changes whenever the content does. It is asked for at every request to the root.
    fn revision(&self) -> Result<u64>;

    /// The root directory, at least as new as the last revision given, and its time.
    fn load(&self, wait: Wait) -> Result<(Node, SystemTime)>;

    fn access(&self) -> Access;

    /// The root's [`Node::tag`]. `ls -l` on the base asks for it, so it must not be costly.
    fn root_tag(&self, wait: Wait) -> Result<Option<&'static str>> {
        Ok(self.load(wait)?.0.tag)
    }
}

/// Who may enter a view.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Access {
    pub uid: u32,
    pub gid: u32,
    /// The read bits of a mode.
    pub readers: u16,
}

/// A read-only tree that shows a [`Source`], and reloads it when it changes.
pub struct View {
    source: Box<dyn Source>,
    numbers: Arc<InodeAllocator>,
    /// Held while a snapshot is made, so that it is made once.
    loading: Mutex<()>,
    state: Mutex<State>,
}

struct State {
    revision: Option<u64>,
    /// When `revision` was first seen. The kernel drops its listing of the root when this moves.
    changed: SystemTime,
    /// The snapshot of `revision`, once it has been loaded.
    current: Option<Arc<Snapshot>>,
    /// Lets those who are reading at a reload finish. InodeTable of any earlier one are stale.
    previous: Option<Arc<Snapshot>>,
    /// When a request about the root was last answered from a loaded snapshot.
    root_answered_at: Option<Instant>,
    /// The same for an earlier revision.
    old_root_answered_at: Option<Instant>,
}

impl Access {
    /// Everybody may read, and this process is the owner.
    pub fn public() -> Self {
        Self {
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            readers: 0o444,
        }
    }
}

impl State {
    /// The current snapshot. Records the time, since the kernel will cache the answer.
    fn snapshot_for_root(&mut self) -> Option<Arc<Snapshot>> {
        let current = self.current.clone()?;
        self.root_answered_at = Some(Instant::now());
        Some(current)
    }
}

impl View {
    pub(super) fn new(source: impl Source + 'static, generation: u64) -> Self {
        Self {
            source: Box::new(source),
            numbers: Arc::new(InodeAllocator::new(generation)),
            loading: Mutex::default(),
            state: Mutex::new(State {
                revision: None,
                changed: SystemTime::UNIX_EPOCH,
                current: None,
                previous: None,
                root_answered_at: None,
                old_root_answered_at: None,
            }),
        }
    }

    /// Sleeps until the names that the kernel cached before the source last changed have expired.
    pub fn wait_for_kernel_cache(&self) {
        if let Some(root_answered_at) = self
            .refreshed_state()
            .ok()
            .and_then(|state| state.old_root_answered_at)
        {
            thread::sleep(ROOT_CACHE_TIME.saturating_sub(root_answered_at.elapsed()));
        }
    }

    /// Locks the state. If the source has changed, the current snapshot becomes the previous one.
    fn refreshed_state(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        let revision = Some(self.source.revision()?);
        if state.revision != revision {
            state.revision = revision;
            state.changed = SystemTime::now().max(state.changed + Duration::from_nanos(1));
            state.old_root_answered_at = state.root_answered_at;
            state.previous = state.current.take().or(state.previous.take());
        }
        Ok(state)
    }

    fn current(&self, wait: Wait) -> Result<Arc<Snapshot>> {
        if let Some(current) = self.refreshed_state()?.snapshot_for_root() {
            return Ok(current);
        }
        let _loading = match wait {
            Wait::No => self.loading.try_lock().ok_or(TreeError::WouldBlock)?,
            Wait::Yes => self.loading.lock(),
        };
        let mut state = self.refreshed_state()?;
        if let Some(current) = state.snapshot_for_root() {
            return Ok(current);
        }
        let revision = state.revision;
        drop(state);

        let (root, mtime) = self.source.load(wait)?;
        let Access { uid, gid, .. } = self.source.access();
        let defaults = DefaultAttributes { uid, gid, mtime };
        let snapshot = Arc::new(Snapshot::new(&root, defaults, self.numbers.clone())?);

        let mut state = self.state.lock();
        state.root_answered_at = Some(Instant::now());
        if state.revision == revision {
            state.current = Some(snapshot.clone());
        } else {
            state.old_root_answered_at = state.root_answered_at;
            state.previous = Some(snapshot.clone());
        }
        Ok(snapshot)
    }

    fn snapshot_of(&self, ino: Ino) -> Option<Arc<Snapshot>> {
        let state = self.state.lock();
        let mut snapshots = state.current.iter().chain(&state.previous);
        snapshots.find(|snapshot| snapshot.knows(ino)).cloned()
    }

    /// Asks the snapshot that `ino` belongs to, and names the source in what goes to the log.
    fn with_snapshot<T>(
        &self,
        ino: Ino,
        wait: Wait,
        ask: impl FnOnce(&Snapshot) -> Result<T>,
    ) -> Result<T> {
        let snapshot = match ino {
            ROOT => self.current(wait),
            _ => self.snapshot_of(ino).ok_or(TreeError::Stale),
        };
        snapshot
            .and_then(|snapshot| ask(&snapshot))
            .map_err(|error| match error {
                TreeError::Unavailable(why) => {
                    TreeError::Unavailable(format!("{}: {why}", self.source.label()))
                }
                error => error,
            })
    }

    /// Loads nothing, so that mounting costs nothing.
    fn root_attr(&self) -> Attr {
        // An error of the source is reported by the requests that need its content, not by `stat`.
        _ = self
            .refreshed_state()
            .map(|mut state| state.snapshot_for_root());
        let Access { uid, gid, readers } = self.source.access();
        Attr {
            ino: ROOT,
            kind: Kind::Directory,
            permissions: readers | readers >> 2,
            uid,
            gid,
            nlink: 1,
            rdev: 0,
            size: 0,
            allocated: 0,
            mtime: self.state.lock().changed,
            lifetime: ROOT_NAME_LIFETIME,
        }
    }
}

impl Tree for View {
    fn lookup(&self, parent: Ino, name: &[u8], wait: Wait) -> Result<Entry> {
        self.with_snapshot(parent, wait, |snapshot| snapshot.lookup(parent, name, wait))
    }

    fn attr(&self, ino: Ino, wait: Wait) -> Result<Attr> {
        match ino {
            ROOT => Ok(self.root_attr()),
            _ => self.with_snapshot(ino, wait, |snapshot| {
                snapshot.attr(ino, &snapshot.node(ino)?, wait)
            }),
        }
    }

    fn open(&self, ino: Ino, wait: Wait) -> Result<()> {
        match ino {
            ROOT => Ok(()),
            _ => self.with_snapshot(ino, wait, |snapshot| match snapshot.node(ino)?.body {
                Body::File(content) => content.check(wait),
                _ => Ok(()),
            }),
        }
    }

    fn parent(&self, directory: Ino, wait: Wait) -> Result<Ino> {
        match directory {
            ROOT => Ok(ROOT),
            _ => self.with_snapshot(directory, wait, |snapshot| {
                Ok(snapshot.folder(directory)?.parent)
            }),
        }
    }

    fn list(&self, directory: Ino, position: u64, wait: Wait, visit: Visit<'_>) -> Result<()> {
        // A listing of the root ends in the snapshot where it began.
        let anchor = if position == 0 { directory } else { position };
        self.with_snapshot(anchor, wait, |snapshot| {
            snapshot.list(directory, position, wait, visit)
        })
    }

    fn read(&self, ino: Ino, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()> {
        self.with_snapshot(ino, wait, |snapshot| {
            snapshot.read(ino, offset, len, wait, out)
        })
    }

    fn read_link(&self, ino: Ino, wait: Wait) -> Result<Vec<u8>> {
        self.with_snapshot(ino, wait, |snapshot| snapshot.read_link(ino, wait))
    }

    fn xattrs(&self, ino: Ino, wait: Wait) -> Result<Vec<Xattr>> {
        let tag = match ino {
            ROOT => self.source.root_tag(wait)?,
            _ => {
                self.with_snapshot(ino, wait, |snapshot| snapshot.node(ino))?
                    .tag
            }
        };
        let xattr = tag.map(|tag| Xattr {
            name: TYPE_XATTR.into(),
            value: tag.into(),
        });
        Ok(Vec::from_iter(xattr))
    }

    fn forget(&self, ino: Ino, references: u64) {
        if let Some(snapshot) = self.snapshot_of(ino) {
            snapshot.forget(ino, references);
        }
    }
}
