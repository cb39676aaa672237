//! Decides when to download what. A block that a reader waits for is requested at once. Queued
//! blocks come next, then predicted ones, and both only while the link has room for them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Blob;
use super::download::Purpose;
use super::fixed_window::FixedWindow;
use super::pending::PendingBlock;
use super::predictor::Predictor;
use super::queue::BlockQueue;
use super::sizing::{MAX_GUESSES_IN_FLIGHT, Sizing};

/// A program of this size is sure to miss many more blocks as it starts.
const LARGE_PROGRAM: u64 = 2 << 20;

/// Any lookup needs several of an image's tables, so they are fetched at once: all of them, or
/// this many bytes from their end.
const MAX_TABLE_PREFETCH: u64 = 1 << 20;

/// What is to be downloaded of one package.
pub struct Schedule {
    queue: BlockQueue,
    /// Whether anything was ever queued. If so, a large program's start does not begin predictions.
    has_queued: bool,
    predictor: Predictor,
    /// Stands in for the predictor where [`Blob::prediction_sizing`] gives `None`.
    fixed_window: FixedWindow,
    /// For each block: whether it was fetched ahead, and has not been read yet.
    unread: Vec<bool>,
    /// As of the latest request. Reads that miss nothing need not look at the link or the quota.
    sizing: Option<Sizing>,
}

impl Schedule {
    pub fn new(blocks: u32, block_size: u32) -> Self {
        Self {
            queue: BlockQueue::default(),
            has_queued: false,
            predictor: Predictor::new(blocks, block_size),
            fixed_window: FixedWindow::new(blocks as usize, block_size),
            unread: vec![false; blocks as usize],
            sizing: None,
        }
    }

    fn set_unread(&mut self, block: u32, unread: bool) -> bool {
        (self.unread.get_mut(block as usize)).is_some_and(|old| std::mem::replace(old, unread))
    }
}

impl Blob {
    /// Says where the files' data ends, and the image's tables begin.
    pub fn set_data_end(&self, offset: u64) {
        let blocks = (offset / u64::from(self.block_size())).min(self.block_count().into());
        (self.schedule.lock().predictor).set_data_blocks(0..blocks as u32);
    }

    /// Says that a reader is about to wait for a part of the file that lies in these bytes.
    pub fn note_waiting_for_file(&self, bytes: Range<u64>) {
        (self.schedule.lock().predictor).on_waiting_for_file(self.blocks_of(&bytes));
    }

    /// Says that a program of `len` bytes is being executed.
    pub fn note_program_start(&self, len: u64) {
        let mut schedule = self.schedule.lock();
        if len >= LARGE_PROGRAM && !schedule.has_queued {
            schedule.predictor.expect_scattered_misses(Instant::now());
        }
    }

    /// Starts to fetch what is absent of the image's tables, which begin at `offset`, and of the
    /// block index after them, without regard to other downloads.
    pub fn fetch_tables(self: &Arc<Self>, offset: u64) {
        let tables_end = (self.origin.index.as_ref()).map_or(self.len(), |index| index.start);
        let start = offset.max(tables_end.saturating_sub(MAX_TABLE_PREFETCH));
        let blocks = self.blocks_of(&(start..self.len()));
        self.schedule.lock().fixed_window.on_guessed(blocks.clone());
        self.start_downloads(blocks, Purpose::Expected);
    }

    /// Fetches what is absent of these ranges in the background, in this order. It gives up at the
    /// first failure: a reader then fetches its own blocks, and is told the cause.
    pub fn fetch_in_background(self: &Arc<Self>, ranges: impl IntoIterator<Item = Range<u64>>) {
        let mut schedule = self.schedule.lock();
        schedule.has_queued = true;
        for bytes in ranges {
            schedule.queue.push(self.blocks_of(&bytes));
        }
        self.fill_link(&mut schedule);
    }

    /// Requests the blocks that a reader `needs`, unless the first is on its way already. Returns
    /// that one, or `None` if it has arrived meanwhile.
    pub(super) fn request(self: &Arc<Self>, needs: Range<u32>) -> Option<Arc<PendingBlock>> {
        let first = needs.start;
        let mut schedule = self.schedule.lock();
        if let Some(pending) = self.pending(first) {
            return Some(pending);
        }
        // It may have been stored since the reader looked.
        if self.in_memory(first) || self.is_stored(first) {
            return None;
        }
        self.store.misses.fetch_add(1, Ordering::Relaxed);
        schedule.set_unread(first, false);
        schedule.sizing = self.prediction_sizing();
        let fixed_end = first + 1 + schedule.fixed_window.on_miss(first);
        let end = match schedule.sizing {
            _ if schedule.queue.contains(first) => {
                let most = self.blocks_in(Sizing::for_bulk(self.origin.remote.link()).request / 4);
                schedule.queue.take_from(first, most, 0).end
            }
            Some(sizing) => schedule.predictor.on_miss(first, sizing, Instant::now()),
            None => fixed_end,
        };
        let blocks = first..end.max(needs.end).min(self.block_count());
        let lacks = |block| block == first || self.seems_absent(block);
        let download = self.claim(blocks, Purpose::Read(needs), lacks);
        schedule
            .fixed_window
            .on_guessed(first + 1..download.blocks().end);
        schedule.predictor.on_covered(download.blocks());
        let pending = self.pending(first);
        download.start();
        self.fill_link(&mut schedule);
        pending
    }

    /// Counts a read of a block, and fetches what that makes likely.
    pub(super) fn note_read(self: &Arc<Self>, block: u32) {
        let mut schedule = self.schedule.lock();
        if schedule.set_unread(block, false) {
            (self.store.ahead_used).fetch_add(self.block_len(block), Ordering::Relaxed);
        }
        let (window, is_hit) = schedule.fixed_window.on_read(block);
        self.store.hits.fetch_add(is_hit.into(), Ordering::Relaxed);
        if let Some(sizing) = schedule.sizing {
            if schedule.predictor.on_read(block, sizing, Instant::now()) {
                self.fill_link(&mut schedule);
            }
        } else if let Some(blocks) = window
            && self.store.in_flight.guesses() < MAX_GUESSES_IN_FLIGHT
        {
            for started in self.start_downloads(blocks, Purpose::Expected) {
                schedule.fixed_window.on_guessed(started);
            }
        }
    }

    /// Counts a block that has been fetched before any reader asked for it.
    pub(super) fn note_fetched_ahead(&self, block: u32) {
        if self.store.fetch_ahead {
            self.schedule.lock().set_unread(block, true);
            (self.store.ahead_fetched).fetch_add(self.block_len(block), Ordering::Relaxed);
        }
    }

    /// Fewer bytes are in flight than before, so more may be requested.
    pub(super) fn note_link_has_room(self: &Arc<Self>) {
        self.fill_link(&mut self.schedule.lock());
    }

    /// A server that fails is not asked for more than readers need.
    pub(super) fn note_download_failed(&self) {
        let mut schedule = self.schedule.lock();
        schedule.queue = BlockQueue::default();
        schedule.predictor.pause();
    }

    /// `None` if blocks are not to be predicted: fetching ahead is off, the mirror is a directory
    /// or ignores ranges, or the cache has no room without evicting what is in use.
    fn prediction_sizing(&self) -> Option<Sizing> {
        let link = self
            .origin
            .remote
            .link()
            .filter(|_| self.store.fetch_ahead)?;
        let sizing = Sizing::of(link);
        // The quota charges by the segment, so scattered blocks take more than their size.
        let bytes = self.store.in_flight.bytes() + 4 * sizing.request;
        (self.store.quota.has_room_for(self.origin.id, bytes)).then_some(sizing)
    }

    /// Starts downloads of queued or predicted blocks until the link is full.
    fn fill_link(self: &Arc<Self>, schedule: &mut Schedule) {
        while !schedule.queue.is_empty() {
            let sizing = Sizing::for_bulk(self.origin.remote.link());
            if !self.link_has_room(sizing) {
                return;
            }
            let max_gap = (sizing.round_trip / 16 / u64::from(self.block_size())) as u32;
            let blocks = schedule
                .queue
                .take_next(self.blocks_in(sizing.request), max_gap);
            self.start_downloads(blocks.unwrap_or_default(), Purpose::Expected);
        }
        while let Some(sizing) = schedule.sizing
            && self.link_has_room(schedule.predictor.adjust(sizing))
            && let Some(blocks) = schedule.predictor.predict(sizing, self.has_pending())
        {
            self.start_downloads(blocks, Purpose::Predicted);
            schedule.sizing = self.prediction_sizing();
        }
    }

    /// A package with nothing in flight always has room: only the arrival of its own blocks repeats
    /// this check, and another package's server may have stalled.
    fn link_has_room(&self, sizing: Sizing) -> bool {
        let in_flight = &self.store.in_flight;
        let fits = in_flight.bytes() + sizing.request <= sizing.window;
        fits && in_flight.guesses() < MAX_GUESSES_IN_FLIGHT || !self.has_pending()
    }

    /// Downloads those of `blocks` that are absent and not on their way. Returns their runs.
    fn start_downloads(self: &Arc<Self>, blocks: Range<u32>, purpose: Purpose) -> Vec<Range<u32>> {
        let blocks = blocks.start..blocks.end.min(self.block_count());
        let downloads = self.claim_all(blocks, purpose, |block| self.seems_absent(block));
        let runs = downloads.iter().map(|download| download.blocks()).collect();
        downloads.into_iter().for_each(|download| download.start());
        runs
    }
}
