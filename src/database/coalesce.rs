//! Lets threads that want the same slow thing share one attempt at it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

/// They share its failure too. If each tried in turn, the last of twenty would wait twenty time limits.
pub struct Coalesce<K, T>(Mutex<HashMap<K, Arc<OnceLock<T>>>>);

impl<K, T> Default for Coalesce<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Copy + Eq + Hash, T: Clone> Coalesce<K, T> {
    /// Runs `work`, or waits for the run that is under way. No result outlives its run.
    pub fn run(&self, key: K, work: impl FnOnce() -> T) -> T {
        let shared = self.0.lock().entry(key).or_default().clone();
        let result = shared.get_or_init(|| {
            let result = work();
            self.0.lock().remove(&key);
            result
        });
        result.clone()
    }
}
