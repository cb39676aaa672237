//! Follows readers that go on in one file, to unpack the blocks that they come to next.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::tree::Ino;

const FOLLOWED: usize = 16;
const MAX_WINDOW: u64 = 2 << 20;

/// A reader counts as going on once it has read this much in a row: more than a page fault asks for.
const CONVINCING: u64 = 256 << 10;

/// The kernel sends several reads at once, and threads take them in any order.
const DISORDER: u64 = 256 << 10;

/// The most recent last.
#[derive(Default)]
pub struct Streams(Mutex<VecDeque<Stream>>);

struct Stream {
    ino: Ino,
    /// Where the reader is, how much it has read on its way there, and how far work has been set.
    reached: Reached,
    streak: u64,
    prepared: u64,
}

/// How far a reader has come, for workers to see: what it has passed needs no preparing.
#[derive(Clone, Default)]
pub struct Reached(Arc<AtomicU64>);

impl Reached {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Streams {
    /// The bytes to prepare after this read. `expected` says that the whole file will be read.
    pub fn follow(
        &self,
        ino: Ino,
        read: Range<u64>,
        size: u64,
        expected: bool,
    ) -> Option<(Range<u64>, Reached)> {
        if read.start == 0 && read.end >= size {
            return None;
        }
        let mut streams = self.0.lock();
        let found = streams.iter().position(|stream| {
            stream.ino == ino && stream.reached.get().abs_diff(read.start) <= DISORDER
        });
        let mut stream = found
            .and_then(|index| streams.remove(index))
            .unwrap_or(Stream {
                ino,
                reached: Reached::default(),
                streak: if expected { MAX_WINDOW } else { 0 },
                prepared: 0,
            });
        let reached = stream
            .reached
            .0
            .fetch_max(read.end, Ordering::Relaxed)
            .max(read.end);
        stream.streak += read.end - read.start;

        let window = stream.streak.min(MAX_WINDOW);
        let next = stream.prepared.max(reached)..(reached + window).min(size);
        // In batches, since waking a thread costs a good part of what a block does.
        let due = window >= CONVINCING && next.start - reached <= window / 2 && !next.is_empty();
        if due {
            stream.prepared = next.end;
        }
        let work = due.then(|| (next, stream.reached.clone()));
        streams.push_back(stream);
        if streams.len() > FOLLOWED {
            streams.pop_front();
        }
        work
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u64 = 128 << 10;

    fn prepared(offsets: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
        let streams = Streams::default();
        offsets
            .filter_map(|offset| streams.follow(7, offset..offset + READ, 100 * READ, false))
            .map(|(bytes, _)| bytes)
            .collect()
    }

    #[test]
    fn reading_on_prepares_the_rest_of_the_file_once() {
        let ranges = prepared((0..100).map(|n| n * READ));
        assert_eq!(
            (ranges[0].start, ranges.last().unwrap().end),
            (2 * READ, 100 * READ)
        );
        assert!(ranges.windows(2).all(|pair| pair[0].end == pair[1].start));
    }

    #[test]
    fn jumping_about_prepares_nothing() {
        assert_eq!(prepared((0..12).map(|n| n * 37 % 96 * READ)), []);
    }
}
