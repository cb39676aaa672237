//! Bounds the cache on disk by evicting what was used least recently. Installed packages stay.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Part, PartInfo, cannot_read};
use super::kept::KeptFile;
use super::lru::LruList;
use crate::trust::Digest;

/// Bytes on disk.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Of packages that count against the quota.
    pub cached: u64,
    /// Of installed packages.
    pub kept: u64,
    pub limit: u64,
}

/// Whether the quota let a write happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saved {
    Yes,
    NoRoom,
}

pub struct Quota {
    disk: Arc<Disk>,
    limit: u64,
    state: Mutex<State>,
}

struct State {
    /// Made by listing the cache when it is first needed, so that opening a store costs nothing.
    lru: Option<LruList>,
    /// The installed packages. `None` until they are known; nothing is deleted before that.
    kept: Option<HashSet<Digest>>,
    kept_file: KeptFile,
    /// How many [`Hold`]s each package has.
    holds: HashMap<Digest, usize>,
    /// A shared lock on the cache while there are holds: no other process evicts meanwhile.
    holds_lock: Option<File>,
}

impl State {
    /// Whether the package is never evicted, and does not count against the quota.
    fn is_exempt(&self, id: Digest) -> bool {
        self.kept.as_ref().is_some_and(|kept| kept.contains(&id)) || self.holds.contains_key(&id)
    }
}

impl Quota {
    pub fn new(disk: Arc<Disk>, limit: u64) -> Self {
        let state = State {
            lru: None,
            kept: None,
            kept_file: KeptFile::new(disk.root()),
            holds: HashMap::new(),
            holds_lock: None,
        };
        Self {
            disk,
            limit,
            state: Mutex::new(state),
        }
    }

    /// Notes a read. It is skipped while an eviction holds the lock, so that no reader waits.
    pub fn touch(&self, part: Part) {
        if let Some(State { lru: Some(lru), .. }) = self.state.try_lock().as_deref_mut() {
            lru.touch(part);
        }
    }

    /// Whether `bytes` more of a package can be stored without evicting anything that is in use.
    pub fn has_room_for(&self, id: Digest, bytes: u64) -> bool {
        let mut state = self.state.lock();
        state.is_exempt(id) || {
            let lru = self.lru(&mut state);
            lru.idle_files_hold((lru.total() + bytes).saturating_sub(self.limit))
        }
    }

    /// Makes room for a part to grow to `len`, and calls `write` if there is room.
    pub fn admit(
        &self,
        part: Part,
        len: u64,
        is_predicted: bool,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Saved> {
        let mut state = self.state.lock();
        // Only a deletion depends on the list, and that reports the error.
        _ = self.reload_kept(&mut state);
        if state.is_exempt(part.id) {
            drop(state);
            return write().map(|()| Saved::Yes);
        }
        let lru = self.lru(&mut state);
        let is_new = !lru.contains(part);
        lru.charge(part, len, SystemTime::now());
        if !is_predicted {
            lru.touch(part);
        }
        self.evict(&mut state);
        let lru = self.lru(&mut state);
        if lru.total() > self.limit || !lru.contains(part) {
            return Ok(Saved::NoRoom);
        }
        if is_predicted && is_new {
            lru.mark_unread(part);
        }
        // Still under the lock, or an eviction could pass and the write make a file that none counts.
        write().map(|()| Saved::Yes)
    }

    /// Evicts until the cache is within the limit.
    pub fn trim(&self) {
        let mut state = self.state.lock();
        _ = self.reload_kept(&mut state);
        self.evict(&mut state);
    }

    fn evict(&self, state: &mut State) {
        if self.lru(state).total() <= self.limit {
            return;
        }
        let _lock = match self.lock_for_deleting(state) {
            Ok(lock) => lock,
            Err(error) => return log::debug!("nothing is evicted: {error}"),
        };
        while self.lru(state).total() > self.limit {
            let Some(part) = self.lru(state).next_to_evict() else {
                return;
            };
            self.lru(state).remove(part);
            if !state.is_exempt(part.id)
                && let Err(error) = self.disk.remove(part)
            {
                log::warn!("cannot evict from {}: {error}", self.disk.root().display());
            }
        }
    }

    /// Fails unless it is certain which packages must stay. It is not while another process
    /// installs, since what that has downloaded is not yet listed as kept.
    fn lock_for_deleting(&self, state: &mut State) -> io::Result<Option<File>> {
        let root = self.disk.root();
        let mut lock = None;
        if state.holds_lock.is_none() {
            let directory = File::open(root).map_err(|error| cannot_read(root, &error))?;
            if let Err(fs::TryLockError::WouldBlock) = directory.try_lock() {
                return Err(io::Error::other(
                    "another command is installing or evicting; try again when it has ended",
                ));
            }
            lock = Some(directory);
        }
        self.reload_kept(state)?;
        match state.kept {
            Some(_) => Ok(lock),
            None => Err(io::Error::other(
                "it is not known which packages are installed",
            )),
        }
    }

    fn lru<'a>(&self, state: &'a mut State) -> &'a mut LruList {
        let lru = state.lru.take().unwrap_or_else(|| {
            let ids = self
                .disk
                .packages()
                .inspect_err(|error| log::warn!("{error}"));
            let counted = ids.into_iter().flatten().filter(|&id| !state.is_exempt(id));
            let mut parts: Vec<_> = counted.flat_map(|id| self.parts_to_count(id)).collect();
            parts.sort_by_key(|info| info.used);
            let mut lru = LruList::default();
            for info in parts {
                lru.charge(info.part, info.len, info.used);
            }
            lru
        });
        state.lru.insert(lru)
    }

    /// Files that cannot be listed are not counted, and so are never evicted.
    fn parts_to_count(&self, id: Digest) -> Vec<PartInfo> {
        let parts = self
            .disk
            .parts(id)
            .inspect_err(|error| log::warn!("{error}"));
        parts.unwrap_or_default()
    }

    /// Starts or stops counting a package, after it has ceased or begun to be exempt.
    fn recount(&self, state: &mut State, id: Digest) {
        let is_exempt = state.is_exempt(id);
        let Some(lru) = &mut state.lru else {
            return;
        };
        for info in self.parts_to_count(id) {
            if is_exempt {
                lru.remove(info.part);
            } else {
                lru.charge(info.part, info.len, SystemTime::now());
            }
        }
    }

    fn reload_kept(&self, state: &mut State) -> io::Result<()> {
        if let Some(kept) = state.kept_file.read_if_changed()? {
            self.replace_kept(state, kept);
        }
        Ok(())
    }

    fn replace_kept(&self, state: &mut State, kept: HashSet<Digest>) {
        let before = state.kept.take().unwrap_or_default();
        let changed: Vec<_> = before.symmetric_difference(&kept).copied().collect();
        state.kept = Some(kept);
        changed.into_iter().for_each(|id| self.recount(state, id));
    }

    pub fn set_kept(&self, kept: HashSet<Digest>) {
        let mut state = self.state.lock();
        let is_readable = self.reload_kept(&mut state).is_ok();
        let is_same = (state.kept.as_ref()).map_or(kept.is_empty(), |known| *known == kept);
        if !(is_readable && is_same) {
            state.kept_file.write(&kept);
        }
        self.replace_kept(&mut state, kept);
        if state.lru.is_some() {
            self.evict(&mut state);
        }
    }

    pub fn hold(self: &Arc<Self>, id: Digest) -> Hold {
        let mut state = self.state.lock();
        if state.holds_lock.is_none() {
            // If the cache cannot be made or opened, the download that follows says why.
            let root =
                fs::create_dir_all(self.disk.root()).and_then(|()| File::open(self.disk.root()));
            state.holds_lock = root.ok().filter(|root| root.lock_shared().is_ok());
        }
        *state.holds.entry(id).or_default() += 1;
        self.recount(&mut state, id);
        Hold {
            quota: self.clone(),
            id,
        }
    }

    /// Deletes every package that is neither exempt nor in `spare`. Returns the bytes freed.
    pub fn collect(&self, spare: &HashSet<Digest>) -> io::Result<u64> {
        let mut freed = 0;
        let ids = self.disk.packages()?.into_iter();
        for id in ids.filter(|id| !spare.contains(id)) {
            let mut state = self.state.lock();
            let _lock = self.lock_for_deleting(&mut state)?;
            if state.is_exempt(id) {
                continue;
            }
            for info in self.disk.parts(id)? {
                self.disk.remove(info.part)?;
                freed += info.allocated;
                if let Some(lru) = &mut state.lru {
                    lru.remove(info.part);
                }
            }
        }
        Ok(freed)
    }

    pub fn usage(&self) -> io::Result<Usage> {
        self.reload_kept(&mut self.state.lock())?;
        let mut usage = Usage {
            limit: self.limit,
            ..Usage::default()
        };
        for id in self.disk.packages()? {
            let bytes: u64 = self.disk.parts(id)?.iter().map(|info| info.allocated).sum();
            match self.state.lock().is_exempt(id) {
                true => usage.kept += bytes,
                false => usage.cached += bytes,
            }
        }
        Ok(usage)
    }
}

/// Keeps a package from being evicted for as long as it lives.
#[must_use]
pub struct Hold {
    quota: Arc<Quota>,
    id: Digest,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.quota.state.lock();
        if let Some(count @ 2..) = state.holds.remove(&self.id) {
            state.holds.insert(self.id, count - 1);
        }
        if state.holds.is_empty() {
            state.holds_lock = None;
        }
        if !state.is_exempt(self.id) {
            self.quota.recount(&mut state, self.id);
            self.quota.evict(&mut state);
        }
    }
}
