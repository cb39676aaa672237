//! One package's image as bytes, of which none is handed out before its block's hash has matched.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::disk::Part;
use super::planner::Planner;
use super::{Bytes, Origin, Store};
use crate::trust::Digest;
use crate::wait::Wait;

const SEGMENT: u32 = 1 << 20;
const HASH_LEN: usize = 32;

pub struct Blob {
    pub(super) store: Arc<Store>,
    pub(super) origin: Origin,
    pub(super) hashes: Vec<u8>,
    /// The blocks that are being downloaded, so that each is asked for once.
    pub(super) flying: Mutex<HashMap<u32, Arc<Slot>>>,
    pub(super) planner: Mutex<Planner>,
}

/// Where a block that is on its way will be put.
pub type Slot = OnceLock<Outcome>;

#[derive(Clone)]
pub enum Outcome {
    Arrived(Bytes),
    Failed(String),
    /// The first try failed while nobody waited, so no more were made. Whoever needs it asks anew.
    Abandoned,
}

/// What the disk has in a block's place.
pub(super) enum Stored {
    Sound(Vec<u8>),
    Absent,
    Damaged,
}

impl Blob {
    pub fn open(store: &Arc<Store>, origin: Origin, wait: Wait) -> io::Result<Arc<Self>> {
        let (hashes, head) = match (origin.stored_table(store), wait) {
            (Some(hashes), _) => (hashes, None),
            (None, Wait::No) => return Err(io::ErrorKind::WouldBlock.into()),
            (None, Wait::Yes) => origin
                .fetch_table()
                .map(|(hashes, head)| (hashes, Some(head)))?,
        };
        let blob = Arc::new(Self {
            store: store.clone(),
            planner: Mutex::new(Planner::new(
                hashes.len() / HASH_LEN,
                origin.header.block_size,
            )),
            flying: Mutex::default(),
            origin,
            hashes,
        });
        if let Some(head) = head {
            store.misses.fetch_add(1, Ordering::Relaxed);
            blob.shrug_off(blob.save_table());
            for (index, bytes) in (0..).zip(head.chunks(blob.block_size() as usize)) {
                if blob.matches(index, bytes) {
                    blob.keep(index, Arc::new(bytes.to_vec()));
                }
            }
        }
        Ok(blob)
    }

    pub fn len(&self) -> u64 {
        self.origin.len
    }

    /// The memory that stays taken while the blob is open.
    pub fn weight(&self) -> usize {
        self.hashes.len() + self.block_count() as usize
    }

    pub(super) fn stored(&self, index: u32) -> Stored {
        let (part, offset) = self.place(index);
        let extent = self.extent(index);
        let stored = match self
            .store
            .disk
            .read(part, offset, (extent.end - extent.start) as usize)
        {
            Some(bytes) if self.matches(index, &bytes) => return Stored::Sound(bytes),
            Some(bytes) if bytes.iter().any(|&byte| byte != 0) => Stored::Damaged,
            _ => Stored::Absent,
        };
        self.store.disk.close(part);
        stored
    }

    pub(super) fn seems_stored(&self, index: u32) -> bool {
        let (part, offset) = self.place(index);
        self.store.disk.seems_written(part, offset)
    }

    pub(super) fn matches(&self, index: u32, bytes: &[u8]) -> bool {
        let (hashes, _) = self.hashes.as_chunks::<HASH_LEN>();
        hashes.get(index as usize) == Some(&Digest::of(bytes).0)
    }

    /// Takes in a block that has been checked.
    pub(super) fn keep(&self, index: u32, bytes: Bytes) {
        self.shrug_off(self.save(index, &bytes));
        self.store.downloaded.insert((self.origin.id, index), bytes);
    }

    /// Readers go on from the network when the disk fails.
    fn shrug_off(&self, saved: io::Result<()>) {
        let failed_before = self
            .store
            .disk_failing
            .swap(saved.is_err(), Ordering::Relaxed);
        if let (Err(error), false) = (saved, failed_before) {
            log::warn!(
                "{}: {error}; reads go on without the cache",
                self.origin.name
            );
        }
    }

    pub(super) fn save(&self, index: u32, bytes: &[u8]) -> io::Result<()> {
        if !self.store.disk.exists(self.origin.table_part()) {
            self.save_table()?;
        }
        let (part, offset) = self.place(index);
        self.store.save(part, offset, bytes)
    }

    pub(super) fn save_table(&self) -> io::Result<()> {
        self.store.save(self.origin.table_part(), 0, &self.hashes)
    }

    pub(super) fn block_size(&self) -> u32 {
        self.origin.header.block_size
    }

    pub(super) fn block_count(&self) -> u32 {
        (self.hashes.len() / HASH_LEN) as u32
    }

    /// A block's bytes in the image. The last block is short.
    pub(super) fn extent(&self, index: u32) -> Range<u64> {
        let size = u64::from(self.block_size());
        let start = (u64::from(index) * size).min(self.len());
        start..(start + size).min(self.len())
    }

    pub(super) fn blocks_of(&self, bytes: &Range<u64>) -> Range<u32> {
        let size = u64::from(self.block_size());
        let clamp = |index: u64| index.min(self.block_count().into()) as u32;
        clamp(bytes.start / size)..clamp(bytes.end.div_ceil(size))
    }

    /// The file that holds a block, and the offset in it.
    pub(super) fn place(&self, index: u32) -> (Part, u64) {
        let per_segment = (SEGMENT / self.block_size()).max(1);
        let part = Part {
            id: self.origin.id,
            segment: Some(index / per_segment),
        };
        (
            part,
            u64::from(index % per_segment) * u64::from(self.block_size()),
        )
    }
}
