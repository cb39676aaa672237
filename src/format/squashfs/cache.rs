//! What has been decompressed or indexed, kept in memory for any number of images under one budget.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::file::{Checkpoint, DataBlock};
use super::metadata::{MetadataBlock, MetadataKey};
use super::numbering::InodeReferences;
use crate::memory::Cache;

/// The most bytes of memory that one [`ImageCache`] holds.
const BUDGET: u64 = 50 << 20;

/// Tells one opened image from the others in the same cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ImageKey(u64);

type ByImage<K, V> = Cache<(ImageKey, K), Arc<V>>;

/// Each kind of entry has a share of the budget, so that reading a large file evicts no tables.
pub struct ImageCache {
    next_key: AtomicU64,
    /// Data and fragment blocks, by offset in the image and size word.
    pub(super) data: ByImage<(u64, u32), DataBlock>,
    /// Blocks of the inode, directory and other tables.
    pub(super) metadata: ByImage<MetadataKey, MetadataBlock>,
    /// Indexes into the block lists of long files, by where the list starts.
    pub(super) checkpoints: ByImage<u64, Vec<Checkpoint>>,
    /// Stand-ins for the export table of images that have none.
    pub(super) references: ByImage<(), InodeReferences>,
}

impl Default for ImageCache {
    fn default() -> Self {
        let percent = |share: u64| BUDGET / 100 * share;
        Self {
            next_key: AtomicU64::new(0),
            data: Cache::new(percent(48)),
            metadata: Cache::new(percent(16)),
            checkpoints: Cache::new(percent(4)),
            references: Cache::new(percent(32)),
        }
    }
}

impl ImageCache {
    pub(super) fn new_key(&self) -> ImageKey {
        ImageKey(self.next_key.fetch_add(1, Ordering::Relaxed))
    }
}
