//! A cache in memory that is bounded by the bytes that it holds.

use std::hash::Hash;
use std::sync::Arc;

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

/// What an entry costs beside its value's own bytes.
const ENTRY_OVERHEAD: usize = 160;

/// The share of a cache that entries in repeated use may hold. The rest is for new entries, so
/// that what was read ahead is still there when its reader comes.
const REUSED_SHARE: f64 = 0.5;

/// The bytes of memory that a value holds.
pub trait Weigh {
    fn weight(&self) -> usize;
}

impl<T> Weigh for Vec<T> {
    fn weight(&self) -> usize {
        self.capacity() * size_of::<T>()
    }
}

impl<T: Weigh> Weigh for Arc<T> {
    fn weight(&self) -> usize {
        T::weight(self)
    }
}

#[derive(Clone)]
struct ByWeight;

impl<K, V: Weigh> Weighter<K, V> for ByWeight {
    fn weight(&self, _: &K, value: &V) -> u64 {
        (ENTRY_OVERHEAD + value.weight()) as u64
    }
}

/// Evicts what is used least once its entries weigh more than its capacity.
pub struct Cache<K, V>(quick_cache::sync::Cache<K, V, ByWeight>);

impl<K: Clone + Eq + Hash, V: Clone + Weigh> Cache<K, V> {
    pub fn new(bytes: u64) -> Self {
        // One shard, since each would get only its share of the bytes and entries can be large.
        let mut options = OptionsBuilder::new();
        options
            .shards(1)
            .weight_capacity(bytes)
            .estimated_items_capacity(512)
            .hot_allocation(REUSED_SHARE);
        let options = options.build().expect("the options are constants");
        let (hasher, lifecycle) = (DefaultHashBuilder::default(), DefaultLifecycle::default());
        Self(quick_cache::sync::Cache::with_options(
            options, ByWeight, hasher, lifecycle,
        ))
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.0.contains_key(key)
    }

    pub fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    pub fn remove(&self, key: &K) {
        self.0.remove(key);
    }

    /// Other threads that want the same key wait for `make`, so it must not wait for the network.
    pub fn get_or_make<E>(&self, key: &K, make: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        self.0.get_or_insert_with(key, make)
    }
}
