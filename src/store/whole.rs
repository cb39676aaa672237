//! Work on many blocks at once: completing a package on disk, and fetching a start-up profile.

use std::collections::VecDeque;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Blob;
use super::blob::{Outcome, Stored};
use super::disk::Part;
use crate::wait::Wait;

/// Short enough that a reader who needs a request's last block is not kept long.
const REQUEST: u32 = 2 << 20;

/// Requests under way at once: enough to keep a fast, distant link full.
const PARALLEL: usize = 4;

/// A gap up to this size in a profile costs less to fetch than another request does.
const BRIDGED_GAP: u32 = 256 << 10;

/// Hears how many more bytes of the image are done. `Break` cancels.
pub type Report<'a> = &'a mut dyn FnMut(u64) -> ControlFlow<()>;

/// How many blocks a check found in which state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checked {
    pub sound: u64,
    pub absent: u64,
    pub damaged: u64,
}

impl Blob {
    /// An estimate that reads no block.
    pub fn missing_bytes(&self) -> u64 {
        let absent = (0..self.block_count()).filter(|&index| !self.seems_stored(index));
        absent.map(|index| self.block_len(index)).sum()
    }

    /// Checks every block on disk and fetches the damaged ones again; with `complete`, the absent too.
    ///
    /// When it returns, all of that is durable. What arrived before a failure stays for the next try.
    pub fn mend(self: &Arc<Self>, complete: bool, report: Report<'_>) -> io::Result<Checked> {
        let mut advance = |index| match report(self.block_len(index)) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(io::Error::new(io::ErrorKind::Interrupted, "cancelled")),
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
                wanted.push(index..index + 1);
            } else {
                advance(index)?;
            }
        }
        let lacks =
            |index| !self.in_memory(index) && !matches!(self.stored(index), Stored::Sound(_));
        self.pipeline(self.requests(wanted, 0), lacks, |index| {
            self.secure(index)?;
            advance(index)
        })?;
        if complete {
            self.sync()?;
        }
        Ok(checked)
    }

    /// Makes sure that a block is on disk, and gives the disk's error if it cannot be.
    fn secure(self: &Arc<Self>, index: u32) -> io::Result<()> {
        if !matches!(self.stored(index), Stored::Sound(_)) {
            let mut bytes = vec![0; self.block_len(index) as usize];
            self.read_at(self.extent(index).start, &mut bytes, Wait::Yes)?;
            self.save(index, &bytes)?;
        }
        // A finished segment is written out while the others still arrive.
        let (part, _) = self.place(index);
        if self.place(index + 1).0 != part {
            self.store.disk.start_sync(part);
        }
        Ok(())
    }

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

    /// Fetches what is absent of these ranges of the image, and stops at the first failure.
    pub fn prefetch(self: &Arc<Self>, ranges: &[Range<u64>]) -> io::Result<()> {
        let mut runs: Vec<_> = ranges.iter().map(|range| self.blocks_of(range)).collect();
        runs.sort_by_key(|run| run.start);
        let requests = self.requests(runs, BRIDGED_GAP / self.block_size());
        self.pipeline(requests, |index| self.seems_absent(index), |_| Ok(()))
    }

    /// Joins sorted runs that are at most `gap` blocks apart, and cuts them to the size of a request.
    fn requests(&self, runs: Vec<Range<u32>>, gap: u32) -> Vec<Range<u32>> {
        let mut joined: Vec<Range<u32>> = Vec::new();
        for run in runs {
            match joined.last_mut() {
                Some(last) if run.start <= last.end + gap => last.end = last.end.max(run.end),
                _ => joined.push(run),
            }
        }
        let most = (REQUEST / self.block_size()).max(1);
        let cut = |run: Range<u32>| {
            run.clone()
                .step_by(most as usize)
                .map(move |start| start..run.end.min(start + most))
        };
        joined.into_iter().flat_map(cut).collect()
    }

    /// Keeps several requests under way, and calls `arrived` for each of their blocks in order.
    fn pipeline(
        self: &Arc<Self>,
        requests: Vec<Range<u32>>,
        lacks: impl Fn(u32) -> bool,
        mut arrived: impl FnMut(u32) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut under_way = requests.into_iter().map(|blocks| {
            let flights = self.claim_all(blocks.clone(), &lacks);
            let slots: Vec<_> = blocks.map(|index| (index, self.slot(index))).collect();
            flights.into_iter().for_each(|flight| flight.launch(()));
            slots
        });
        let mut window: VecDeque<_> = under_way.by_ref().take(PARALLEL).collect();
        while let Some(slots) = window.pop_front() {
            for (index, slot) in slots {
                if let Some(Outcome::Failed(why)) = slot.as_deref().map(|slot| slot.wait()) {
                    return Err(io::Error::other(why.clone()));
                }
                arrived(index)?;
            }
            window.extend(under_way.next());
        }
        Ok(())
    }

    fn block_len(&self, index: u32) -> u64 {
        let extent = self.extent(index);
        extent.end - extent.start
    }
}
