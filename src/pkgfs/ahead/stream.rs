//! Recognises sequential reads of one file, to decompress the blocks that come next.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::tree::Ino;

const MAX_TRACKED: usize = 16;
const MAX_WINDOW: u64 = 2 << 20;

/// A reader counts as sequential once it has read this much in a row: more than a page fault asks for.
const MIN_RUN: u64 = 256 << 10;

/// The kernel sends several reads at once, and threads take them in any order.
const REORDER_TOLERANCE: u64 = 256 << 10;

/// The readers that may be sequential, the most recent last.
#[derive(Default)]
pub struct Streams(Mutex<VecDeque<Stream>>);

struct Stream {
    ino: Ino,
    position: ReaderPosition,
    /// How many bytes the reader has read in a row.
    run_length: u64,
    /// The offset up to which workers have been given jobs.
    prepared: u64,
}

/// How far a reader has come, for workers to see: what it has passed needs no preparing.
#[derive(Clone, Default)]
pub struct ReaderPosition(Arc<AtomicU64>);

impl ReaderPosition {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Streams {
    /// The bytes to prepare after this read. `expected` says that the whole file will be read.
    pub fn on_read(
        &self,
        ino: Ino,
        read: Range<u64>,
        size: u64,
        expected: bool,
    ) -> Option<(Range<u64>, ReaderPosition)> {
        if read.start == 0 && read.end >= size {
            return None;
        }
        let mut streams = self.0.lock();
        let found = streams.iter().position(|stream| {
            stream.ino == ino && stream.position.get().abs_diff(read.start) <= REORDER_TOLERANCE
        });
        let mut stream = found
            .and_then(|index| streams.remove(index))
            .unwrap_or(Stream {
                ino,
                position: ReaderPosition::default(),
                run_length: if expected { MAX_WINDOW } else { 0 },
                prepared: 0,
            });
        let position = stream
            .position
            .0
            .fetch_max(read.end, Ordering::Relaxed)
            .max(read.end);
        stream.run_length += read.end - read.start;

        let window = stream.run_length.min(MAX_WINDOW);
        let next = stream.prepared.max(position)..(position + window).min(size);
        // In batches, since waking a thread costs a good part of what a block does.
        let due = window >= MIN_RUN && next.start - position <= window / 2 && !next.is_empty();
        if due {
            stream.prepared = next.end;
        }
        let work = due.then(|| (next, stream.position.clone()));
        streams.push_back(stream);
        if streams.len() > MAX_TRACKED {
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
            .filter_map(|offset| streams.on_read(7, offset..offset + READ, 100 * READ, false))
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
