//! Starts the downloads that a reader needs, and those that the planner guesses it will.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::blob::Slot;
use super::{Blob, Store};

/// Over all packages.
const MAX_SPECULATIVE_FLIGHTS: usize = 32;

/// One of the limited number of downloads that nobody has asked for.
struct Permit(Arc<Store>);

impl Permit {
    fn take(store: &Arc<Store>) -> Option<Self> {
        let permit = Self(store.clone());
        (store.speculating.fetch_add(1, Ordering::Relaxed) < MAX_SPECULATIVE_FLIGHTS)
            .then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.speculating.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Blob {
    /// Gets the first of the blocks that a reader `needs` under way. `None` if it has just arrived.
    pub(super) fn demand(self: &Arc<Self>, needs: Range<u32>) -> Option<Arc<Slot>> {
        let index = needs.start;
        if let Some(slot) = self.slot(index) {
            return Some(slot);
        }
        self.store.misses.fetch_add(1, Ordering::Relaxed);
        let extra = self.planner.lock().on_miss(index);
        let end = needs.end.max(index + 1 + extra).min(self.block_count());
        // The reader has seen for itself that the disk lacks the first block, or has it damaged.
        let lacks = |other| {
            if other == index {
                !self.in_memory(index)
            } else {
                self.seems_absent(other)
            }
        };
        let flight = self.claim(index..end, lacks);
        self.planner.lock().guess(index + 1..flight.blocks().end);
        let slot = self.slot(index);
        flight.launch(());
        slot
    }

    pub(super) fn note_read(self: &Arc<Self>, index: u32) {
        let (next, hit) = self.planner.lock().on_read(index);
        self.store.hits.fetch_add(hit.into(), Ordering::Relaxed);
        if let Some(blocks) = next {
            self.speculate(blocks);
        }
    }

    /// Starts to fetch these bytes of the image, as far as they are absent, and does not wait.
    pub fn expect(self: &Arc<Self>, bytes: Range<u64>) {
        self.speculate(self.blocks_of(&bytes));
    }

    fn speculate(self: &Arc<Self>, mut blocks: Range<u32>) {
        blocks.end = blocks.end.min(self.block_count());
        while let Some(permit) = Permit::take(&self.store) {
            let flight = self.claim(blocks.clone(), |index| self.seems_absent(index));
            let claimed = flight.blocks();
            if claimed.is_empty() {
                return;
            }
            blocks.start = claimed.end;
            self.planner.lock().guess(claimed);
            flight.launch(permit);
        }
    }
}
