//! Caches of what has been unpacked. All images share each, so its size bounds the whole process.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use crate::memory::Cache;

/// Tells one opened image from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ImageKey(u64);

impl ImageKey {
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

pub type Shared<K, V> = LazyLock<Cache<(ImageKey, K), Arc<V>>>;
