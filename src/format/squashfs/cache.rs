//! What has been unpacked. All images share these caches, so their sizes bound the whole process.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use super::file::{Checkpoint, DataBlock};
use super::metadata::MetadataBlock;
use crate::memory::{Cache, Weigh};

/// Tells one opened image from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ImageKey(u64);

impl ImageKey {
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

type Shared<K, V> = LazyLock<Cache<(ImageKey, K), Arc<V>>>;

/// A table block's offset in the image, or that of a pointer to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place {
    At(u64),
    BehindPointer(u64),
}

pub static METADATA: Shared<Place, MetadataBlock> = LazyLock::new(|| Cache::new(8 << 20));

/// Data and fragment blocks, by offset in the image and size word.
pub static DATA: Shared<(u64, u32), DataBlock> = LazyLock::new(|| Cache::new(24 << 20));

/// Ways into long block lists, by where the list starts.
pub static CHECKPOINTS: Shared<u64, Vec<Checkpoint>> = LazyLock::new(|| Cache::new(2 << 20));

/// For images without an export table: each inode's reference, by number.
pub static REFERENCES: Shared<(), References> = LazyLock::new(|| Cache::new(16 << 20));

pub struct References(pub Vec<u64>);

impl Weigh for References {
    /// Capped, since a list too heavy to be kept would be scanned again for every request.
    fn weight(&self) -> usize {
        self.0.weight().min(4 << 20)
    }
}

impl Weigh for DataBlock {
    fn weight(&self) -> usize {
        self.bytes.weight()
    }
}

impl Weigh for MetadataBlock {
    fn weight(&self) -> usize {
        self.bytes.weight()
    }
}
