//! Bounds the cache on disk by evicting what was used least recently, and spares what is installed.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Part};
use crate::atomic;
use crate::trust::Digest;

/// What filesystems allocate by.
const PAGE: u64 = 4096;

/// Bytes on disk.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Of packages that count against the quota.
    pub cached: u64,
    /// Of installed packages.
    pub kept: u64,
    pub limit: u64,
}

pub struct Quota {
    disk: Arc<Disk>,
    limit: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Made by listing the cache when it is first needed, so that opening a store costs nothing.
    ledger: Option<Ledger>,
    /// Mirrored in the file `kept`, through which processes that share the cache tell each other.
    kept: HashSet<Digest>,
    kept_stamp: Option<(u64, i64, i64)>,
    holds: HashMap<Digest, usize>,
    /// A shared lock on the cache while there are holds: no other process evicts meanwhile.
    holding: Option<File>,
}

/// The parts that count, least recently used first, and what each is charged.
#[derive(Default)]
struct Ledger {
    charges: LinkedHashMap<Part, u64>,
    total: u64,
}

impl Ledger {
    /// Holes are charged too, so that the bound holds on filesystems that have none.
    fn charge(&mut self, part: Part, len: u64) {
        let directory = if part.segment.is_none() { PAGE } else { 0 };
        let before = self.charges.remove(&part).unwrap_or(0);
        let charge = before.max(len.next_multiple_of(PAGE) + directory);
        self.charges.insert(part, charge);
        self.total += charge - before;
    }

    /// A segment is of no use without its hash table, so that goes last.
    fn touch(&mut self, part: Part) {
        self.charges.to_back(&part);
        self.charges.to_back(&Part {
            segment: None,
            ..part
        });
    }

    fn release(&mut self, part: Part) {
        self.total -= self.charges.remove(&part).unwrap_or(0);
    }
}

impl State {
    fn spares(&self, id: Digest) -> bool {
        self.kept.contains(&id) || self.holds.contains_key(&id)
    }
}

impl Quota {
    pub fn new(disk: Arc<Disk>, limit: u64) -> Self {
        Self {
            disk,
            limit,
            state: Mutex::default(),
        }
    }

    pub fn touch(&self, part: Part) {
        // A reader does not wait for an eviction just to say that it was here.
        if let Some(State {
            ledger: Some(ledger),
            ..
        }) = self.state.try_lock().as_deref_mut()
        {
            ledger.touch(part);
        }
    }

    /// Makes room for a part to grow to `len`, and calls `write` if there is.
    pub fn admit(
        &self,
        part: Part,
        len: u64,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        self.reload_kept(&mut state);
        if state.spares(part.id) {
            drop(state);
            return write();
        }
        let ledger = self.ledger(&mut state);
        ledger.charge(part, len);
        ledger.touch(part);
        self.evict(&mut state);
        let ledger = self.ledger(&mut state);
        if ledger.total > self.limit || !ledger.charges.contains_key(&part) {
            return Ok(());
        }
        // Still under the lock, or an eviction could pass and the write make a file that none counts.
        write()
    }

    pub fn trim(&self) {
        let mut state = self.state.lock();
        self.reload_kept(&mut state);
        self.evict(&mut state);
    }

    fn evict(&self, state: &mut State) {
        if self.ledger(state).total <= self.limit {
            return;
        }
        let Ok(_lock) = self.exclude_installs(state) else {
            return;
        };
        self.reload_kept(state);
        while self.ledger(state).total > self.limit {
            let Some((&oldest, _)) = self.ledger(state).charges.front() else {
                return;
            };
            self.ledger(state).release(oldest);
            if !state.spares(oldest.id)
                && let Err(error) = self.disk.remove(oldest)
            {
                log::warn!("cannot evict from {}: {error}", self.disk.root().display());
            }
        }
    }

    /// Fails while another process installs: what it has downloaded is not yet named as kept.
    fn exclude_installs(&self, state: &State) -> io::Result<Option<File>> {
        match File::open(self.disk.root()) {
            Ok(root) if state.holding.is_none() => match root.try_lock() {
                Err(fs::TryLockError::WouldBlock) => Err(io::Error::other(
                    "another command is installing or evicting; try again when it has ended",
                )),
                _ => Ok(Some(root)),
            },
            _ => Ok(None),
        }
    }

    fn ledger<'a>(&self, state: &'a mut State) -> &'a mut Ledger {
        let State {
            ledger,
            kept,
            holds,
            ..
        } = state;
        ledger.get_or_insert_with(|| {
            let counted = self
                .disk
                .packages()
                .into_iter()
                .filter(|id| !kept.contains(id) && !holds.contains_key(id));
            let mut parts: Vec<_> = counted.flat_map(|id| self.disk.parts(id)).collect();
            parts.sort_by_key(|listed| listed.used);
            let mut ledger = Ledger::default();
            for listed in parts {
                ledger.charge(listed.part, listed.len);
                ledger.touch(listed.part);
            }
            ledger
        })
    }

    /// Moves a package in or out of the ledger after it ceased or began to be spared.
    fn recount(&self, state: &mut State, id: Digest) {
        let spared = state.spares(id);
        let Some(ledger) = &mut state.ledger else {
            return;
        };
        for listed in self.disk.parts(id) {
            if spared {
                ledger.release(listed.part);
            } else {
                ledger.charge(listed.part, listed.len);
            }
        }
    }

    fn kept_file(&self) -> PathBuf {
        self.disk.root().join("kept")
    }

    fn reload_kept(&self, state: &mut State) {
        let Ok(file) = fs::metadata(self.kept_file()) else {
            return;
        };
        let stamp = Some((file.ino(), file.mtime(), file.mtime_nsec()));
        if stamp != state.kept_stamp
            && let Ok(text) = fs::read_to_string(self.kept_file())
        {
            state.kept_stamp = stamp;
            self.replace_kept(
                state,
                text.lines().filter_map(|line| line.parse().ok()).collect(),
            );
        }
    }

    fn replace_kept(&self, state: &mut State, kept: HashSet<Digest>) {
        let changed: Vec<_> = state.kept.symmetric_difference(&kept).copied().collect();
        state.kept = kept;
        changed.into_iter().for_each(|id| self.recount(state, id));
    }

    pub fn set_kept(&self, kept: HashSet<Digest>) {
        let mut state = self.state.lock();
        self.reload_kept(&mut state);
        if state.kept == kept {
            return;
        }
        let text: String = kept.iter().map(|id| format!("{id}\n")).collect();
        self.replace_kept(&mut state, kept);
        let written = fs::create_dir_all(self.disk.root())
            .and_then(|()| atomic::write(&self.kept_file(), text.as_bytes()));
        if let Err(error) = written {
            log::debug!("cannot write {}: {error}", self.kept_file().display());
        }
        if state.ledger.is_some() {
            self.evict(&mut state);
        }
    }

    pub fn hold(self: &Arc<Self>, id: Digest) -> Hold {
        let mut state = self.state.lock();
        if state.holding.is_none() {
            // If the cache cannot be made or opened, the download that follows says why.
            let root =
                fs::create_dir_all(self.disk.root()).and_then(|()| File::open(self.disk.root()));
            state.holding = root.ok().filter(|root| root.lock_shared().is_ok());
        }
        *state.holds.entry(id).or_default() += 1;
        self.recount(&mut state, id);
        Hold {
            quota: self.clone(),
            id,
        }
    }

    pub fn collect(&self, spare: &HashSet<Digest>) -> io::Result<u64> {
        let mut freed = 0;
        for id in self
            .disk
            .packages()
            .into_iter()
            .filter(|id| !spare.contains(id))
        {
            let mut state = self.state.lock();
            let _lock = self.exclude_installs(&state)?;
            self.reload_kept(&mut state);
            if state.spares(id) {
                continue;
            }
            for listed in self.disk.parts(id) {
                self.disk.remove(listed.part)?;
                freed += listed.allocated;
                if let Some(ledger) = &mut state.ledger {
                    ledger.release(listed.part);
                }
            }
        }
        Ok(freed)
    }

    pub fn usage(&self) -> Usage {
        self.reload_kept(&mut self.state.lock());
        let mut usage = Usage {
            limit: self.limit,
            ..Usage::default()
        };
        for id in self.disk.packages() {
            let spared = self.state.lock().spares(id);
            let sum = if spared {
                &mut usage.kept
            } else {
                &mut usage.cached
            };
            *sum += self
                .disk
                .parts(id)
                .map(|listed| listed.allocated)
                .sum::<u64>();
        }
        usage
    }
}

/// Spares a package from eviction while it lives.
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
            state.holding = None;
        }
        if !state.spares(self.id) {
            self.quota.recount(&mut state, self.id);
            self.quota.evict(&mut state);
        }
    }
}
