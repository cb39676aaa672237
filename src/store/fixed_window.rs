//! The modest read-ahead that remains when fetching ahead is off, or cannot be used.
//!
//! A round trip costs as much as a few hundred kilobytes, so a miss also fetches the 256 KiB after
//! it, and a sequential reader gets a window of up to 4 MiB. These guesses are paid from a credit
//! that only their use refills, so they stop where they do not help.

use std::ops::Range;

const MIN_WINDOW: u32 = 256 << 10;
const MAX_WINDOW: u32 = 4 << 20;
const FULL_CREDIT: i64 = 6 << 20;

/// A guess that is read pays for itself and two more.
const CREDIT_PER_HIT: i64 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Untouched,
    Missed,
    Guessed,
    Read,
}

/// One package's credit, and what has happened to each of its blocks.
pub struct FixedWindow {
    marks: Vec<Mark>,
    block_size: u32,
    /// Bytes that may yet be fetched on a guess.
    credit: i64,
}

impl FixedWindow {
    pub fn new(blocks: usize, block_size: u32) -> Self {
        Self {
            marks: vec![Mark::Untouched; blocks],
            block_size,
            credit: FULL_CREDIT,
        }
    }

    /// Returns the block's earlier mark.
    fn mark(&mut self, index: u32, mark: Mark) -> Option<Mark> {
        self.marks
            .get_mut(index as usize)
            .map(|old| std::mem::replace(old, mark))
    }

    fn add_credit(&mut self, bytes: i64) {
        self.credit = (self.credit + bytes).min(FULL_CREDIT);
    }

    /// Notes that these blocks have been requested with no reader waiting for them.
    pub fn on_guessed(&mut self, blocks: Range<u32>) {
        for index in blocks {
            self.mark(index, Mark::Guessed);
            self.add_credit(-i64::from(self.block_size));
        }
    }

    /// How many blocks to have on their way after `index`, if the blocks before it were read.
    fn sequential_blocks(&self, index: u32) -> Option<u32> {
        let before = self.marks.iter().take(index as usize).rev();
        let limit = (MAX_WINDOW / self.block_size) as usize;
        let sequential_blocks = before
            .take(limit)
            .take_while(|&&mark| mark == Mark::Read)
            .count() as u32;
        (sequential_blocks > 0 && sequential_blocks >= MIN_WINDOW / self.block_size)
            .then_some(sequential_blocks)
    }

    /// How many blocks to add to a request for the block `index`, which a reader waits for.
    pub fn on_miss(&mut self, index: u32) -> u32 {
        self.mark(index, Mark::Missed);
        // A little credit for each miss, so that guessing is tried again now and then.
        self.add_credit(i64::from(self.block_size) / 4);
        let guess = if self.credit > 0 {
            MIN_WINDOW / self.block_size
        } else {
            0
        };
        self.sequential_blocks(index).unwrap_or(guess)
    }

    /// The blocks to fetch now that `index` has been read, and whether that was a hit.
    pub fn on_read(&mut self, index: u32) -> (Option<Range<u32>>, bool) {
        let earlier = self.mark(index, Mark::Read);
        let hit = matches!(earlier, Some(Mark::Untouched | Mark::Guessed));
        if earlier != Some(Mark::Guessed) {
            return (None, hit);
        }
        self.add_credit(CREDIT_PER_HIT * i64::from(self.block_size));
        let next = self.sequential_blocks(index).and_then(|window| {
            let coming = self.marks.iter().skip(index as usize + 1);
            let covered = coming
                .take(window as usize)
                .take_while(|&&mark| mark != Mark::Untouched)
                .count() as u32;
            // Refilled by halves, so that requests are few and one is always under way.
            (covered <= window / 2).then(|| index + 1 + covered..index + 1 + window)
        });
        (next, hit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: u32 = 64 << 10;

    /// Replays reads, and counts the requests and the blocks that they fetch.
    fn replay(reads: impl Iterator<Item = u32>) -> (u32, usize) {
        let (mut window, mut requests) = (FixedWindow::new(100_000, BLOCK), 0);
        for index in reads {
            if window.marks[index as usize] == Mark::Untouched {
                let extra = window.on_miss(index);
                window.on_guessed(index + 1..index + 1 + extra);
                requests += 1;
            }
            if let (Some(next), _) = window.on_read(index) {
                window.on_guessed(next);
                requests += 1;
            }
        }
        (
            requests,
            window
                .marks
                .iter()
                .filter(|&&mark| mark != Mark::Untouched)
                .count(),
        )
    }

    #[test]
    fn a_long_read_takes_few_requests_and_overshoots_by_one_window() {
        let (requests, fetched) = replay(0..1_000);
        assert!(requests < 45, "{requests}");
        assert!(
            fetched <= 1_000 + (MAX_WINDOW / BLOCK) as usize,
            "{fetched}"
        );
    }

    #[test]
    fn guessing_stops_when_it_goes_unused() {
        let (_, fetched) = replay((0..1_000).map(|n| n * 50));
        assert!(fetched < 1_400, "{fetched}");
    }
}
