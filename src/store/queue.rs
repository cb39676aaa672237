//! Blocks that are certain to be needed, as those of a start-up profile are, in the order of need.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

#[derive(Default)]
pub struct BlockQueue {
    order: VecDeque<Range<u32>>,
    /// The blocks of `order` that have not been taken yet.
    waiting: BTreeSet<u32>,
}

impl BlockQueue {
    pub fn push(&mut self, blocks: Range<u32>) {
        self.waiting.extend(blocks.clone());
        self.order.push_back(blocks);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn contains(&self, block: u32) -> bool {
        self.waiting.contains(&block)
    }

    /// Takes the next run for one request.
    pub fn take_next(&mut self, most: u32, max_gap: u32) -> Option<Range<u32>> {
        loop {
            let blocks = self.order.front()?.clone();
            match self.waiting.range(blocks).next() {
                Some(&first) => return Some(self.take_from(first, most, max_gap)),
                None => self.order.pop_front(),
            };
        }
    }

    /// Takes a run of up to `most` blocks from `first` on. It spans gaps of up to `max_gap` blocks,
    /// which cost less than another request would.
    pub fn take_from(&mut self, first: u32, most: u32, max_gap: u32) -> Range<u32> {
        let mut run = first..first;
        while let Some(&next) = self.waiting.range(run.end..).next()
            && next <= run.end + max_gap
            && next - first < most
        {
            self.waiting.remove(&next);
            run.end = next + 1;
        }
        run
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_come_in_the_order_of_need_and_take_close_neighbours_along() {
        let mut queue = BlockQueue::default();
        for blocks in [50..52, 0..13, 53..55, 60..61, 7..7] {
            queue.push(blocks);
        }
        let runs: Vec<_> = std::iter::from_fn(|| queue.take_next(10, 1)).collect();
        assert_eq!(runs, [50..55, 0..10, 10..13, 60..61]);
    }
}
