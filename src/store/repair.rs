//! Checks a whole package on disk, and downloads the blocks that are damaged or absent.

use std::collections::VecDeque;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Blob;
use super::blob::Stored;
use super::disk::Part;
use super::download::Purpose;
use super::pending::{Outcome, PendingBlock};
use super::sizing::{MAX_REQUEST, MIN_REQUEST, Sizing};
use crate::error::Failure;
use crate::wait::Wait;

/// A download requests at least this many bytes at once, and more if the link holds more.
const MIN_WINDOW: u64 = 4 * MAX_REQUEST;
/// Where other versions supply most bytes, these limit the work under way instead: the downloads,
/// each with a thread and a connection, and the bytes of their blocks, which wait in memory.
const MAX_DOWNLOADS: usize = 32;
const MAX_BUFFERED: u64 = 24 << 20;

/// Is told how many more bytes of the image are done. `Break` cancels.
pub type Report<'a> = &'a mut dyn FnMut(u64) -> ControlFlow<()>;

/// How many blocks a check found in which state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checked {
    pub sound: u64,
    pub absent: u64,
    pub damaged: u64,
}

impl Blob {
    /// How much is not on disk: an estimate that reads no block.
    pub fn missing_bytes(&self) -> u64 {
        let absent = (0..self.block_count()).filter(|&index| !self.seems_stored(index));
        absent.map(|index| self.block_len(index)).sum()
    }

    /// How much of [`Self::missing_bytes`] a complete download would copy from other versions.
    pub fn reusable_bytes(&self) -> u64 {
        let absent: Vec<_> = (0..self.block_count())
            .filter(|&it| !self.seems_stored(it))
            .collect();
        let requests = self
            .requests_for(&absent)
            .map(|blocks| self.bytes_to_request(&blocks));
        let absent_bytes: u64 = absent.iter().map(|&block| self.block_len(block)).sum();
        absent_bytes - requests.map(|bytes| bytes.end - bytes.start).sum::<u64>()
    }

    /// Checks every block on disk and fetches the damaged ones again; with `complete`, the absent too.
    ///
    /// When it returns, all of that is durable. What arrived before a failure stays for the next try.
    pub fn repair(self: &Arc<Self>, complete: bool, report: Report<'_>) -> io::Result<Checked> {
        let mut advance = |index| match report(self.block_len(index)) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(io::Error::from(Failure::cancelled())),
        };
        let (mut checked, mut wanted) = (Checked::default(), Vec::new());
        if self.origin.stored_table(&self.store).is_none() {
            self.save_table()?;
        }
        for index in 0..self.block_count() {
            if let (part, 0) = self.place(index) {
                self.store.disk.close(part);
            }
            let (count, is_wanted) = match self.stored(index) {
                Stored::Sound(_) => (&mut checked.sound, false),
                Stored::Absent => (&mut checked.absent, complete),
                Stored::Damaged => (&mut checked.damaged, true),
            };
            *count += 1;
            if is_wanted {
                wanted.push(index);
            } else {
                advance(index)?;
            }
        }
        self.download_in_order(&wanted, |index| {
            self.ensure_stored(index)?;
            advance(index)
        })?;
        if complete {
            self.sync()?;
            *self.reuse.lock() = None;
        }
        Ok(checked)
    }

    /// Makes sure that a block is on disk, and gives the disk's error if it cannot be.
    fn ensure_stored(self: &Arc<Self>, index: u32) -> io::Result<()> {
        if !self.is_stored(index) {
            let mut bytes = vec![0; self.block_len(index) as usize];
            self.read_at(self.extent(index).start, &mut bytes, Wait::Yes)?;
            self.save(index, &bytes, false)?;
        }
        // A finished segment is written out while the others still arrive.
        let (part, _) = self.place(index);
        if self.place(index + 1).0 != part {
            self.store.disk.start_sync(part);
        }
        Ok(())
    }

    /// Makes all of the package's files durable.
    fn sync(&self) -> io::Result<()> {
        let id = self.origin.id;
        let mut segments: Vec<_> = (0..self.block_count())
            .map(|index| self.place(index).0)
            .collect();
        segments.dedup();
        segments
            .into_iter()
            .chain([Part { id, segment: None }])
            .try_for_each(|part| self.store.disk.sync(part))?;
        self.store.disk.sync_names(id)
    }

    /// Splits sorted blocks into the runs that one request each brings.
    ///
    /// The first ones grow in steps. Requests of one size that start together also end together, and
    /// the link would then be idle for a round trip, again and again.
    fn requests_for<'a>(&'a self, mut blocks: &'a [u32]) -> impl Iterator<Item = Range<u32>> + 'a {
        let mut size = 0;
        std::iter::from_fn(move || {
            size = (size + MIN_REQUEST).min(MAX_REQUEST);
            let first = *blocks.first()?;
            let in_a_row = (blocks
                .iter()
                .zip(first..first.saturating_add(self.blocks_in(size))))
            .take_while(|&(&block, expected)| block == expected)
            .count();
            let request = first..self.end_of_request(first..first + in_a_row as u32);
            blocks = blocks.get(request.len()..)?;
            Some(request).filter(|request| !request.is_empty())
        })
    }

    /// Downloads these blocks, several requests at a time, and calls `arrived` for each in order.
    fn download_in_order(
        self: &Arc<Self>,
        wanted: &[u32],
        mut arrived: impl FnMut(u32) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut requests = self.requests_for(wanted);
        let mut under_way = VecDeque::new();
        loop {
            while self.has_room_beside(&under_way)
                && let Some(blocks) = requests.next()
            {
                under_way.push_back(self.start_request(blocks));
            }
            let Some(StartedRequest { blocks, .. }) = under_way.pop_front() else {
                return Ok(());
            };
            for (index, pending) in blocks {
                if let Some(Outcome::Failed(failure)) =
                    pending.map(|pending| self.wait_for(&pending))
                {
                    return Err(failure.into());
                }
                arrived(index)?;
            }
        }
    }

    fn has_room_beside(&self, under_way: &VecDeque<StartedRequest>) -> bool {
        let window = Sizing::for_bulk(self.origin.remote.link())
            .window
            .max(MIN_WINDOW);
        let blocks: usize = under_way.iter().map(|request| request.blocks.len()).sum();
        under_way.len() < MAX_DOWNLOADS
            && under_way.iter().map(|request| request.bytes).sum::<u64>() < window
            && blocks as u64 * u64::from(self.block_size()) < MAX_BUFFERED.max(window)
    }

    fn start_request(self: &Arc<Self>, blocks: Range<u32>) -> StartedRequest {
        let lacks = |index| !self.in_memory(index) && !self.is_stored(index);
        let downloads = self.claim_all(blocks.clone(), Purpose::Repair, lacks);
        let bytes = self.bytes_to_request(&blocks);
        let started = StartedRequest {
            bytes: bytes.end - bytes.start,
            blocks: blocks.map(|index| (index, self.pending(index))).collect(),
        };
        downloads.into_iter().for_each(|download| download.start());
        started
    }
}

/// A run of blocks that is being downloaded.
struct StartedRequest {
    /// How many bytes come from the network.
    bytes: u64,
    /// Each block, with its download unless it has arrived already.
    blocks: Vec<(u32, Option<Arc<PendingBlock>>)>,
}
