//! Predicts which blocks of a package will be read next, from those that were read last.
//!
//! An image holds files in the order of their directories, and a linker puts related code side by
//! side. So the likeliest blocks are those nearest to the latest reads, in both directions.
//!
//! | Readers so far | What is predicted |
//! |---|---|
//! | One or two misses, or one file read in order | More of the file that is being read |
//! | Three misses in different places, or a large program that is starting | Any file's data |
//!
//! Only a read adds to the budget for predictions, so they end soon after the reads do.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::sizing::{MAX_REQUEST, MIN_REQUEST, Sizing};

/// After this many misses in different places, blocks of other files are predicted too.
const SCATTERED_MISSES: u32 = 3;
/// After this long without a new block being read, the misses so far are forgotten.
const IDLE: Duration = Duration::from_secs(2);

/// How many of the latest reads count. A read's weight halves with every eight later ones.
const RECENT_READS: usize = 48;
const HALF_LIFE: f64 = 8.0;
/// A read's weight falls to 1/e at this distance in bytes.
const SPREAD: f64 = (256 << 10) as f64;

/// Reads this close together count as in order: the kernel sends several at once.
const REORDER_TOLERANCE: u64 = 512 << 10;
/// A reader of one file may have this many bytes predicted for each that it reads.
const SEQUENTIAL_GROWTH: u64 = 4;

/// Predictions stop while fewer than one in four of this many latest reads were predicted.
const JUDGED_READS: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Unknown,
    /// Requested, or found on disk.
    Covered,
    /// A reader had to request it.
    Missed,
    Read,
}

struct RecentRead {
    block: u32,
    was_missed: bool,
}

/// One package's recent reads, and which of its blocks are known to be requested or read.
pub struct Predictor {
    marks: Vec<Mark>,
    block_size: u64,
    /// The blocks that hold files' data. The image's tables follow them.
    data: Range<u32>,
    /// The blocks of the file that a reader last had to wait for.
    file: Range<u32>,
    /// The newest first.
    recent: VecDeque<RecentRead>,
    /// How much has been read in order. Each jump halves it.
    bytes_in_order: u64,
    scattered_misses: u32,
    table_misses: u32,
    /// When a block was last missed, or read for the first time. `None` before the first miss.
    last_activity: Option<Instant>,
    /// Bytes that may yet be predicted.
    budget: u64,
}

impl Predictor {
    pub fn new(blocks: u32, block_size: u32) -> Self {
        Self {
            marks: vec![Mark::Unknown; blocks as usize],
            block_size: block_size.into(),
            data: 0..0,
            file: 0..0,
            recent: VecDeque::new(),
            bytes_in_order: 0,
            scattered_misses: 0,
            table_misses: 0,
            last_activity: None,
            budget: 0,
        }
    }

    /// Says which blocks hold files' data.
    pub fn set_data_blocks(&mut self, data: Range<u32>) {
        self.data = data;
    }

    /// A reader is about to wait for a part of the file in these blocks.
    pub fn on_waiting_for_file(&mut self, file: Range<u32>) {
        self.file = file;
    }

    /// Predicts from the first miss on, without waiting to see that the misses are scattered.
    pub fn expect_scattered_misses(&mut self, now: Instant) {
        self.note_activity(now);
        self.scattered_misses = SCATTERED_MISSES;
    }

    /// The link's sizes, raised for a reader that reads in order.
    pub fn adjust(&self, sizing: Sizing) -> Sizing {
        sizing.for_sequential(self.bytes_in_order)
    }

    /// Notes that a reader has to request `block`. Returns the block before which the request ends.
    pub fn on_miss(&mut self, block: u32, sizing: Sizing, now: Instant) -> u32 {
        if !self.data.contains(&block) {
            // Whoever misses the tables again and again is walking the tree.
            self.table_misses = self.table_misses.saturating_add(1);
            let is_walk = self.table_misses > SCATTERED_MISSES;
            return block + 1 + self.blocks_in(if is_walk { sizing.request } else { MIN_REQUEST });
        }
        self.note_activity(now);
        if self.mark(block) == Mark::Read {
            // It has been evicted since, and so probably have those after it.
            self.set_marks(block..block + self.reach(sizing), Mark::Unknown);
        }
        if !self.continues_file(block) {
            self.scattered_misses = self.scattered_misses.saturating_add(1);
        }
        self.set_marks(block..block + 1, Mark::Missed);
        self.remember(block, true, sizing);
        if self.keeps_missing() {
            (block + self.blocks_in(self.adjust(sizing).request)).min(self.data.end)
        } else if self.file.contains(&block) {
            let bytes = (self.bytes_in_order / 2).clamp(MIN_REQUEST, MAX_REQUEST);
            (block + 1 + self.blocks_in(bytes)).min(self.file.end)
        } else {
            block + 1
        }
    }

    /// Notes a read. True if it may have made room for more predictions.
    pub fn on_read(&mut self, block: u32, sizing: Sizing, now: Instant) -> bool {
        let earlier = self.mark(block);
        self.set_marks(block..block + 1, Mark::Read);
        if earlier != Mark::Covered || !self.data.contains(&block) {
            return false;
        }
        self.note_activity(now);
        self.remember(block, false, sizing);
        true
    }

    /// Notes that these blocks need not be predicted: they are requested, or on disk.
    pub fn on_covered(&mut self, blocks: Range<u32>) {
        for block in blocks {
            if self.mark(block) == Mark::Unknown {
                self.set_marks(block..block + 1, Mark::Covered);
            }
        }
    }

    /// A download has failed. Nothing is predicted until a reader gets on again.
    pub fn pause(&mut self) {
        self.budget = 0;
    }

    /// The likeliest run of blocks that is not covered yet, if the budget has room for it.
    /// While other downloads are `under_way`, the budget is saved up for a request of full size.
    pub fn predict(&mut self, sizing: Sizing, under_way: bool) -> Option<Range<u32>> {
        let sizing = self.adjust(sizing);
        let least = if under_way || self.bytes_in_order >= MAX_REQUEST {
            sizing.request
        } else {
            MIN_REQUEST
        };
        if self.budget < least || self.is_mostly_wrong() {
            return None;
        }
        let bounds = match self.keeps_missing() {
            true => self.data.clone(),
            false => self.recent.front()?.block.max(self.file.start)..self.file.end,
        };
        let is_open = |block: &u32| bounds.contains(block) && self.mark(*block) == Mark::Unknown;
        let likeliest = |a: &u32, b: &u32| self.score(*a).total_cmp(&self.score(*b));

        // The score peaks at the reads, so the best block is the nearest open one to one of them.
        let reach = self.reach(sizing);
        let nearest = self.recent.iter().flat_map(|&RecentRead { block, .. }| {
            let before = (block.saturating_sub(reach)..block).rev().find(is_open);
            [before, (block..block + reach).find(is_open)]
        });
        let best = nearest.flatten().max_by(likeliest)?;

        let mut run = best..best + 1;
        for _ in 1..self.blocks_in(sizing.request.min(self.budget)) {
            let neighbours = [run.start.checked_sub(1), Some(run.end)]
                .into_iter()
                .flatten();
            match neighbours.filter(is_open).max_by(likeliest) {
                Some(block) => run = run.start.min(block)..run.end.max(block + 1),
                None => break,
            }
        }
        self.budget = (self.budget).saturating_sub(run.len() as u64 * self.block_size);
        self.on_covered(run.clone());
        Some(run)
    }

    fn keeps_missing(&self) -> bool {
        self.scattered_misses >= SCATTERED_MISSES
    }

    /// Whether `block` comes shortly after one that was asked for in the same file.
    fn continues_file(&self, block: u32) -> bool {
        let distance = self.blocks_in(REORDER_TOLERANCE);
        let is_near = |read: &RecentRead| {
            self.file.contains(&read.block) && read.block.abs_diff(block) <= distance
        };
        self.file.contains(&block) && self.recent.iter().any(is_near)
    }

    fn is_mostly_wrong(&self) -> bool {
        let judged = self.recent.iter().take(JUDGED_READS);
        judged.filter(|read| read.was_missed).count() > JUDGED_READS * 3 / 4
    }

    fn note_activity(&mut self, now: Instant) {
        if (self.last_activity.replace(now)).is_some_and(|last| now - last > IDLE) {
            self.recent.clear();
            (self.scattered_misses, self.budget) = (0, 0);
        }
    }

    /// Adds a block to the recent reads, and pays into the budget.
    fn remember(&mut self, block: u32, was_missed: bool, sizing: Sizing) {
        // A reader that has come far has many reads under way, so they are further out of order.
        let tolerance = (self.bytes_in_order / 2).clamp(REORDER_TOLERANCE, 2 * MAX_REQUEST);
        let distance = self.blocks_in(tolerance);
        self.bytes_in_order = match self.recent.front() {
            Some(last) if last.block.abs_diff(block) <= distance => {
                self.bytes_in_order + self.block_size
            }
            // On a busy machine, one of the kernel's reads can be far out of order.
            _ => self.bytes_in_order / 2,
        };
        // The blocks of one read count once, or a long read would push out all others.
        let continues = |last: &RecentRead| {
            block > last.block && u64::from(block - last.block) * self.block_size < MIN_REQUEST / 2
        };
        if was_missed || !self.recent.front().is_some_and(continues) {
            self.recent.push_front(RecentRead { block, was_missed });
            self.recent.truncate(RECENT_READS);
        }
        let earned = match self.keeps_missing() {
            true => sizing.window,
            false => SEQUENTIAL_GROWTH * self.block_size,
        };
        self.budget = (self.budget + earned).min(self.adjust(sizing).max_budget);
    }

    fn score(&self, block: u32) -> f64 {
        let weight = |(age, read): (usize, &RecentRead)| {
            let distance = f64::from(read.block.abs_diff(block)) * self.block_size as f64;
            (-distance / SPREAD - age as f64 / HALF_LIFE * std::f64::consts::LN_2).exp()
        };
        self.recent.iter().enumerate().map(weight).sum()
    }

    fn reach(&self, sizing: Sizing) -> u32 {
        self.blocks_in(sizing.reach)
    }

    fn blocks_in(&self, bytes: u64) -> u32 {
        bytes.div_ceil(self.block_size).min(self.marks.len() as u64) as u32
    }

    fn mark(&self, block: u32) -> Mark {
        self.marks
            .get(block as usize)
            .copied()
            .unwrap_or(Mark::Read)
    }

    fn set_marks(&mut self, blocks: Range<u32>, mark: Mark) {
        let marks = self.marks.iter_mut().skip(blocks.start as usize);
        marks.take(blocks.len()).for_each(|old| *old = mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::remote::Link;

    const BLOCK: u32 = 64 << 10;
    const BLOCKS: u32 = 100_000;

    /// Replays reads of `(file, block)` on a fast link, and returns how many were missed and the
    /// blocks that were fetched.
    fn replay(reads: impl Iterator<Item = (Range<u32>, u32)>) -> (usize, Vec<u32>) {
        let sizing = Sizing::of(Link {
            delay: Duration::from_millis(30),
            bytes_per_second: 125e6,
        });
        let (mut predictor, mut misses, now) = (Predictor::new(BLOCKS, BLOCK), 0, Instant::now());
        predictor.set_data_blocks(0..BLOCKS);
        for (file, block) in reads {
            if predictor.mark(block) == Mark::Unknown {
                misses += 1;
                predictor.on_waiting_for_file(file);
                let end = predictor.on_miss(block, sizing, now);
                predictor.on_covered(block..end);
            }
            predictor.on_read(block, sizing, now);
            while predictor.predict(sizing, false).is_some() {}
        }
        let fetched = (0..BLOCKS).filter(|&block| predictor.mark(block) != Mark::Unknown);
        (misses, fetched.collect())
    }

    #[test]
    fn reading_one_file_in_order_misses_once_and_fetches_only_that_file() {
        let (misses, fetched) = replay((500..1500).map(|block| (500..1500, block)));
        assert_eq!(misses, 1);
        assert!(fetched.into_iter().eq(500..1500));
    }

    #[test]
    fn reads_that_keep_missing_soon_find_their_neighbours_fetched() {
        let reads = (0..200).map(|n| 5_000 + n * 37 % 300);
        let (misses, fetched) = replay(reads.map(|block| (block..block + 1, block)));
        assert!(misses <= 5, "{misses}");
        assert!(fetched.len() < 1_500, "{}", fetched.len());
    }

    #[test]
    fn predictions_stop_where_they_are_never_read() {
        let reads = (0..90).map(|n| n * 1_000);
        let (_, fetched) = replay(reads.map(|block| (block..block + 1, block)));
        let per_request = fetched.iter().filter(|&&block| block >= 40_000).count() / 50;
        assert!(per_request <= 32, "{per_request}");
    }
}
