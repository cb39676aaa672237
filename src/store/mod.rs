//! Checked blocks of packages: in memory, on disk under a quota, or fetched when they are in neither.
//!
//! The store keeps no index. A block is there if the bytes in its place have the right hash, so no
//! crash, torn write or second process can leave it in a state that needs repair.

mod ahead;
mod blob;
mod disk;
mod fetch;
mod origin;
mod planner;
mod quota;
mod read;
mod whole;

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use serde::{Deserialize, Serialize};

pub use blob::Blob;
pub use origin::Origin;
pub use quota::{Hold, Usage};
pub use whole::{Checked, Report};

use self::disk::Disk;
use self::quota::Quota;
use crate::memory::Cache;
use crate::trust::Digest;

/// Carries blocks from a download to their readers, also while the disk takes none.
const DOWNLOADED: u64 = 16 << 20;

/// Spares neighbouring reads a second hashing. It is small, since memory that is touched for the
/// first time costs more than hashing again does.
const CHECKED: u64 = 2 << 20;

type Bytes = Arc<Vec<u8>>;

pub struct Store {
    disk: Arc<Disk>,
    quota: Arc<Quota>,
    downloaded: Cache<(Digest, u32), Bytes>,
    checked: Cache<(Digest, u32), Bytes>,
    /// Downloads that nobody has asked for yet.
    speculating: AtomicUsize,
    disk_failing: AtomicBool,
    hits: AtomicU64,
    misses: AtomicU64,
}

/// Blocks that readers needed since the store was opened.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    /// Found on disk, or downloaded before they were needed.
    pub hits: u64,
    /// Waited for.
    pub misses: u64,
}

impl Store {
    /// Touches nothing on disk until a block is stored.
    pub fn new(data: &Path, cache_size: u64) -> Arc<Self> {
        let disk = Arc::new(Disk::new(data.join("cache")));
        Arc::new(Self {
            quota: Arc::new(Quota::new(disk.clone(), cache_size)),
            disk,
            downloaded: Cache::new(DOWNLOADED),
            checked: Cache::new(CHECKED),
            speculating: AtomicUsize::new(0),
            disk_failing: AtomicBool::new(false),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
        })
    }

    /// Names the packages that are never evicted and do not count against the quota.
    pub fn set_kept(&self, ids: impl IntoIterator<Item = Digest>) {
        self.quota.set_kept(ids.into_iter().collect());
    }

    /// Keeps one more package while the guard lives, as an install must before it is recorded.
    pub fn hold(&self, id: Digest) -> Hold {
        self.quota.hold(id)
    }

    /// Evicts until the cache is within its quota, which may have shrunk or gained packages.
    pub fn trim(&self) {
        self.quota.trim();
    }

    /// Removes every package that is neither kept nor in `spare`. Returns the bytes freed.
    pub fn collect(&self, spare: &HashSet<Digest>) -> io::Result<u64> {
        self.quota.collect(spare)
    }

    pub fn usage(&self) -> Usage {
        self.quota.usage()
    }

    /// The packages of which anything is on disk.
    pub fn cached_ids(&self) -> Vec<Digest> {
        self.disk.packages()
    }

    pub fn stats(&self) -> Stats {
        Stats {
            hits: self.hits.load(Ordering::Relaxed),
            misses: self.misses.load(Ordering::Relaxed),
        }
    }

    /// Writes into a part, unless the quota has no room for it.
    fn save(&self, part: disk::Part, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let write = || self.disk.write(part, offset, bytes);
        self.quota
            .admit(part, offset + bytes.len() as u64, write)
            .map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot write to {}: {error}", self.disk.root().display()),
                )
            })
    }
}
