//! The blocks that are being downloaded, so that each is requested once and readers can wait for it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::download::Purpose;
use super::sizing::Sizing;
use super::{Blob, Bytes};
use crate::error::Failure;

/// How the download of a block ended.
#[derive(Clone)]
pub enum Outcome {
    Arrived(Bytes),
    Failed(Failure),
    /// It was a guess that failed or stalled. Whoever needs the block requests it anew.
    Abandoned,
}

/// A block that has been requested.
pub struct PendingBlock {
    claim: Arc<Claim>,
    outcome: Mutex<Option<Outcome>>,
    finished: Condvar,
}

/// The blocks that one download has yet to bring.
pub struct Claim {
    pub purpose: Purpose,
    state: Mutex<ClaimState>,
}

struct ClaimState {
    blocks: BTreeMap<u32, Arc<PendingBlock>>,
    /// When the last block arrived, or the download began. `None` if it must not be abandoned.
    last_progress: Option<Instant>,
}

/// What has been requested and has not arrived, over all packages.
#[derive(Default)]
pub struct InFlight {
    bytes: AtomicU64,
    guesses: AtomicUsize,
}

impl InFlight {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// The number of downloads that began with nobody waiting for them.
    pub fn guesses(&self) -> usize {
        self.guesses.load(Ordering::Relaxed)
    }
}

impl Claim {
    pub fn new(purpose: Purpose) -> Arc<Self> {
        let state = ClaimState {
            blocks: BTreeMap::new(),
            last_progress: purpose.is_guess().then(Instant::now),
        };
        Arc::new(Self {
            purpose,
            state: Mutex::new(state),
        })
    }

    pub fn blocks(&self) -> Range<u32> {
        let blocks = &self.state.lock().blocks;
        match (blocks.first_key_value(), blocks.last_key_value()) {
            (Some((&first, _)), Some((&last, _))) => first..last + 1,
            _ => 0..0,
        }
    }

    pub fn contains(&self, block: u32) -> bool {
        self.state.lock().blocks.contains_key(&block)
    }

    pub fn is_awaited(&self) -> bool {
        // The blob and this claim hold one reference each. Any other is a reader's.
        let is_awaited = |pending| Arc::strong_count(pending) > 2;
        self.state.lock().blocks.values().any(is_awaited)
    }

    pub fn forbid_abandoning(&self) {
        self.state.lock().last_progress = None;
    }
}

impl Blob {
    pub(super) fn pending(&self, block: u32) -> Option<Arc<PendingBlock>> {
        self.pending.lock().get(&block).cloned()
    }

    pub(super) fn has_pending(&self) -> bool {
        !self.pending.lock().is_empty()
    }

    /// Adds to `claim` the first run among `blocks` that is not pending and that `lacks` confirms.
    pub(super) fn add_first_run(
        &self,
        claim: &Arc<Claim>,
        blocks: Range<u32>,
        lacks: impl Fn(u32) -> bool,
    ) -> Option<Range<u32>> {
        let mut all = self.pending.lock();
        let is_claimable = |block: &u32| !all.contains_key(block) && lacks(*block);
        let first = blocks.clone().find(is_claimable)?;
        let run =
            first..first + 1 + (first + 1..blocks.end).take_while(is_claimable).count() as u32;

        let (mut state, in_flight) = (claim.state.lock(), &self.store.in_flight);
        if state.blocks.is_empty() && claim.purpose.is_guess() {
            in_flight.guesses.fetch_add(1, Ordering::Relaxed);
        }
        for block in run.clone() {
            let pending = Arc::new(PendingBlock {
                claim: claim.clone(),
                outcome: Mutex::default(),
                finished: Condvar::new(),
            });
            all.insert(block, pending.clone());
            state.blocks.insert(block, pending);
            (in_flight.bytes).fetch_add(self.block_len(block), Ordering::Relaxed);
        }
        Some(run)
    }

    /// Takes a block out of its claim, and wakes those who wait for it.
    pub(super) fn finish(&self, claim: &Claim, block: u32, outcome: Outcome) {
        let mut all = self.pending.lock();
        let (mut state, in_flight) = (claim.state.lock(), &self.store.in_flight);
        let Some(pending) = state.blocks.remove(&block) else {
            return;
        };
        all.remove(&block);
        state.last_progress = state.last_progress.map(|_| Instant::now());
        (in_flight.bytes).fetch_sub(self.block_len(block), Ordering::Relaxed);
        if state.blocks.is_empty() && claim.purpose.is_guess() {
            in_flight.guesses.fetch_sub(1, Ordering::Relaxed);
        }
        *pending.outcome.lock() = Some(outcome);
        pending.finished.notify_all();
    }

    pub(super) fn finish_all(&self, claim: &Claim, outcome: &Outcome) {
        for block in claim.blocks() {
            self.finish(claim, block, outcome.clone());
        }
    }

    /// Waits for a block. A guess that stalls is abandoned, so that it costs a reader little time.
    pub(super) fn wait_for(&self, pending: &PendingBlock) -> Outcome {
        let stall = Sizing::for_bulk(self.origin.remote.link()).stall;
        loop {
            let last_progress = pending.claim.state.lock().last_progress;
            if last_progress.is_some_and(|at| at.elapsed() >= stall) {
                self.finish_all(&pending.claim, &Outcome::Abandoned);
            }
            let mut outcome = pending.outcome.lock();
            let is_unfinished = |outcome: &mut Option<Outcome>| outcome.is_none();
            match last_progress {
                Some(at) => {
                    (pending.finished).wait_while_until(&mut outcome, is_unfinished, at + stall);
                }
                None => pending.finished.wait_while(&mut outcome, is_unfinished),
            }
            if let Some(outcome) = &*outcome {
                return outcome.clone();
            }
        }
    }
}
