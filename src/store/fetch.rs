//! Downloads. A flight fetches one run of blocks on its own thread, and hands each block to whoever
//! waits for it as soon as it has arrived and been checked.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::thread;

use super::Blob;
use super::blob::{Outcome, Slot};
use super::origin::read_exactly;
use crate::remote::{Fault, MirrorFile};

pub struct Flight {
    blob: Arc<Blob>,
    pending: BTreeMap<u32, Arc<Slot>>,
    /// What the blocks that are still pending get when the flight ends, however it does.
    fate: Outcome,
}

impl Blob {
    /// Takes on the first run among `blocks` that nobody fetches yet and that `lacks` confirms.
    pub(super) fn claim(
        self: &Arc<Self>,
        blocks: Range<u32>,
        lacks: impl Fn(u32) -> bool,
    ) -> Flight {
        let mut flying = self.flying.lock();
        let open = |index: &u32| !flying.contains_key(index) && lacks(*index);
        let run = blocks.skip_while(|index| !open(index)).take_while(open);
        let pending: BTreeMap<_, Arc<Slot>> = run.map(|index| (index, Arc::default())).collect();
        flying.extend(pending.clone());
        Flight {
            blob: self.clone(),
            pending,
            fate: Outcome::Failed("the download ended unexpectedly".to_owned()),
        }
    }

    /// Takes on every such run.
    pub(super) fn claim_all(
        self: &Arc<Self>,
        mut blocks: Range<u32>,
        lacks: impl Fn(u32) -> bool,
    ) -> Vec<Flight> {
        let next_run = || {
            let flight = self.claim(blocks.clone(), &lacks);
            blocks.start = flight.blocks().end;
            Some(flight).filter(|flight| !flight.pending.is_empty())
        };
        std::iter::from_fn(next_run).collect()
    }

    pub(super) fn in_memory(&self, index: u32) -> bool {
        self.store.downloaded.contains(&(self.origin.id, index))
    }

    pub(super) fn seems_absent(&self, index: u32) -> bool {
        !self.in_memory(index) && !self.seems_stored(index)
    }

    pub(super) fn slot(&self, index: u32) -> Option<Arc<Slot>> {
        self.flying.lock().get(&index).cloned()
    }
}

impl Flight {
    pub fn blocks(&self) -> Range<u32> {
        match (
            self.pending.first_key_value(),
            self.pending.last_key_value(),
        ) {
            (Some((&first, _)), Some((&last, _))) => first..last + 1,
            _ => 0..0,
        }
    }

    /// Starts the download. `guard` is dropped when it has ended.
    pub fn launch(self, guard: impl Send + 'static) {
        if self.pending.is_empty() {
            return;
        }
        let spawned = thread::Builder::new()
            .name("fetch".to_owned())
            .spawn(move || {
                self.run();
                drop(guard);
            });
        if let Err(error) = spawned {
            log::warn!("cannot start a download: {error}");
        }
    }

    fn run(mut self) {
        let blob = self.blob.clone();
        let mut tried = false;
        let finished = blob.origin.remote.attempt(&blob.origin.path, |mirror| {
            if std::mem::replace(&mut tried, true) && !self.is_awaited() {
                return Err(Fault::stop(io::Error::other("nobody waits for it")));
            }
            self.receive(mirror)
        });
        self.fate = match finished {
            Err(error) if self.is_awaited() => Outcome::Failed(error.to_string()),
            _ => Outcome::Abandoned,
        };
    }

    fn is_awaited(&self) -> bool {
        // The blob and this flight hold one reference each.
        self.pending
            .values()
            .any(|slot| Arc::strong_count(slot) > 2)
    }

    fn receive(&mut self, mirror: &MirrorFile) -> Result<(), Fault> {
        let blocks = self.blocks();
        let image_start = u64::from(self.blob.origin.header.data_offset);
        let bytes = self.blob.extent(blocks.start).start..self.blob.extent(blocks.end - 1).end;
        let body = mirror.range(image_start + bytes.start..image_start + bytes.end)?;
        if !body.is_whole() {
            return self.take_blocks(blocks, body);
        }
        // This server would send everything again for each request, so one pass takes all we lack.
        let blob = &self.blob;
        for mut other in blob.claim_all(0..blob.block_count(), |index| blob.seems_absent(index)) {
            self.pending.extend(std::mem::take(&mut other.pending));
        }
        let mut body = body.into_whole();
        io::copy(&mut body.by_ref().take(image_start), &mut io::sink())?;
        self.take_blocks(0..self.blocks().end, body)
    }

    /// Reads on past a wrong block, whose neighbours may be sound and have readers of their own.
    fn take_blocks(&mut self, blocks: Range<u32>, mut body: impl Read) -> Result<(), Fault> {
        for index in blocks {
            let extent = self.blob.extent(index);
            let bytes = read_exactly(&mut body, extent.end - extent.start)?;
            if self.pending.contains_key(&index) && self.blob.matches(index, &bytes) {
                let bytes = Arc::new(bytes);
                self.blob.keep(index, bytes.clone());
                self.settle(index, Outcome::Arrived(bytes));
            }
        }
        match self.pending.keys().next() {
            Some(index) => Err(Fault::wrong(format!(
                "block {index} does not match its signed hash"
            ))),
            None => Ok(()),
        }
    }

    fn settle(&mut self, index: u32, outcome: Outcome) {
        if let Some(slot) = self.pending.remove(&index) {
            self.blob.flying.lock().remove(&index);
            slot.get_or_init(|| outcome);
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.blocks()
            .for_each(|index| self.settle(index, self.fate.clone()));
    }
}
