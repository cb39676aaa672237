//! Checked blocks of packages: in memory, on disk under a quota, or fetched when they are in neither.
//!
//! The store keeps no index. A block is there if the bytes in its place have the right hash, so no
//! crash, torn write or second process can leave it in a state that needs repair.

mod blob;
mod disk;
mod download;
mod fixed_window;
mod kept;
mod lru;
mod origin;
mod pending;
mod predictor;
mod queue;
mod quota;
mod read;
mod repair;
mod reuse;
mod schedule;
mod sizing;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

pub use blob::Blob;
pub use origin::Origin;
pub use quota::{Hold, Usage};
pub use repair::{Checked, Report};

use self::disk::Disk;
use self::pending::InFlight;
use self::quota::{Quota, Saved};
use crate::memory::Cache;
use crate::settings::Settings;
use crate::trust::Digest;

/// Memory for blocks between their download and their readers, also while the disk takes none.
const DOWNLOADED_BUDGET: u64 = 16 << 20;

/// Memory for blocks just read from disk, so that a neighbouring read need not hash them again. It
/// is small, since memory that is touched for the first time costs more than hashing does.
const RECENTLY_READ_BUDGET: u64 = 2 << 20;

type Bytes = Arc<Vec<u8>>;

/// The blocks of all packages of one data directory.
pub struct Store {
    disk: Arc<Disk>,
    quota: Arc<Quota>,
    downloaded: Cache<(Digest, u32), Bytes>,
    recently_read: Cache<(Digest, u32), Bytes>,
    in_flight: InFlight,
    /// Whether blocks that readers are likely to need are fetched while the link has room.
    fetch_ahead: bool,
    /// Whether the last write to the disk failed.
    disk_failing: AtomicBool,
    hits: AtomicU64,
    misses: AtomicU64,
    ahead_fetched: AtomicU64,
    ahead_used: AtomicU64,
}

/// Blocks that readers needed since the store was opened.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    /// Found on disk, or downloaded before they were needed.
    pub hits: u64,
    /// Waited for.
    pub misses: u64,
    /// Bytes downloaded before any reader asked for them, and how many of those were read since.
    pub bytes_fetched_ahead: u64,
    pub bytes_fetched_ahead_used: u64,
}

impl Store {
    /// Touches nothing on disk until a block is stored.
    pub fn new(settings: &Settings) -> Arc<Self> {
        let disk = Arc::new(Disk::new(settings.data.join("cache")));
        Arc::new(Self {
            quota: Arc::new(Quota::new(disk.clone(), settings.cache_size)),
            disk,
            downloaded: Cache::new(DOWNLOADED_BUDGET),
            recently_read: Cache::new(RECENTLY_READ_BUDGET),
            in_flight: InFlight::default(),
            fetch_ahead: settings.fetch_ahead,
            disk_failing: AtomicBool::new(false),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            ahead_fetched: AtomicU64::new(0),
            ahead_used: AtomicU64::new(0),
        })
    }

    /// Names the packages that are never evicted and do not count against the quota.
    /// Until this has been called, or another process has named them, nothing is evicted.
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

    pub fn usage(&self) -> io::Result<Usage> {
        self.quota.usage()
    }

    /// The packages of which anything is on disk.
    pub fn cached_ids(&self) -> io::Result<Vec<Digest>> {
        self.disk.packages()
    }

    pub fn stats(&self) -> Stats {
        Stats {
            hits: self.hits.load(Ordering::Relaxed),
            misses: self.misses.load(Ordering::Relaxed),
            bytes_fetched_ahead: self.ahead_fetched.load(Ordering::Relaxed),
            bytes_fetched_ahead_used: self.ahead_used.load(Ordering::Relaxed),
        }
    }

    /// Writes into a part, unless the quota has no room for it.
    fn save(
        &self,
        part: disk::Part,
        offset: u64,
        bytes: &[u8],
        is_predicted: bool,
    ) -> io::Result<Saved> {
        let write = || self.disk.write(part, offset, bytes);
        self.quota
            .admit(part, offset + bytes.len() as u64, is_predicted, write)
            .map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot write to {}: {error}", self.disk.root().display()),
                )
            })
    }
}
