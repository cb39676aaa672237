//! One package's image as bytes, of which none is handed out before its block's hash has matched.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::disk::Part;
use super::pending::PendingBlock;
use super::quota::Saved;
use super::reuse::ReusePlan;
use super::schedule::Schedule;
use super::{Bytes, Origin, Store};
use crate::trust::Digest;
use crate::wait::Wait;

/// The bytes of the image in one file of the cache.
const SEGMENT_SIZE: u32 = 1 << 20;
const HASH_LEN: usize = 32;

/// A package's image, in blocks that each have a signed hash.
pub struct Blob {
    pub(super) store: Arc<Store>,
    pub(super) origin: Origin,
    /// The hash table: one SHA-256 for each block. It is set before `open` returns.
    hashes: OnceLock<Vec<u8>>,
    /// Locked before `pending`, where both are.
    pub(super) schedule: Mutex<Schedule>,
    /// The blocks that are being downloaded.
    pub(super) pending: Mutex<HashMap<u32, Arc<PendingBlock>>>,
    pub(super) reuse: Mutex<Option<Arc<ReusePlan>>>,
    /// The bytes that were copied from other versions.
    pub(super) reused: AtomicU64,
}

/// What the disk has in a block's place.
pub(super) enum Stored {
    Sound(Vec<u8>),
    Absent,
    Damaged,
}

impl Blob {
    /// Reads the hash table from the disk, or else downloads it with the image's first bytes.
    pub fn open(store: &Arc<Store>, origin: Origin, wait: Wait) -> io::Result<Arc<Self>> {
        let stored = origin.stored_table(store);
        if stored.is_none() && wait == Wait::No {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let blob = Arc::new(Self {
            store: store.clone(),
            schedule: Mutex::new(Schedule::new(
                origin.header.table.len / HASH_LEN as u32,
                origin.header.block_size,
            )),
            pending: Mutex::default(),
            reuse: Mutex::default(),
            reused: AtomicU64::new(0),
            origin,
            hashes: stored.map_or_else(OnceLock::new, OnceLock::from),
        });
        if blob.hashes.get().is_none() {
            blob.fetch_hashes()?;
        }
        Ok(blob)
    }

    /// The image's tables are requested at the same time, which saves a round trip.
    fn fetch_hashes(self: &Arc<Self>) -> io::Result<()> {
        if let Some(offset) = self.origin.tables_offset {
            self.fetch_tables(offset);
        }
        let fetched = self.origin.fetch_table();
        // With no hashes, the download of the tables accepts nothing and ends.
        let (hashes, head) = fetched.inspect_err(|_| _ = self.hashes.set(Vec::new()))?;
        _ = self.hashes.set(hashes);
        self.store.misses.fetch_add(1, Ordering::Relaxed);
        self.warn_once(self.save_table());
        for (index, bytes) in (0..).zip(head.chunks(self.block_size() as usize)) {
            if self.matches(index, bytes) {
                self.keep(index, &Arc::new(bytes.to_vec()), false);
            }
        }
        Ok(())
    }

    pub fn has_index(&self) -> bool {
        self.origin.index.is_some()
    }

    pub fn len(&self) -> u64 {
        self.origin.len
    }

    /// The memory that stays taken while the blob is open.
    pub fn weight(&self) -> usize {
        (HASH_LEN + 3) * self.block_count() as usize
    }

    /// Reads a block from the disk, and checks it.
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

    pub(super) fn is_stored(&self, index: u32) -> bool {
        matches!(self.stored(index), Stored::Sound(_))
    }

    pub(super) fn in_memory(&self, index: u32) -> bool {
        self.store.downloaded.contains(&(self.origin.id, index))
    }

    /// A cheap guess whether these bytes can be read without a download.
    pub fn seems_present(&self, bytes: &Range<u64>) -> bool {
        !self.blocks_of(bytes).any(|block| self.seems_absent(block))
    }

    /// A cheap guess that reads no block, good enough to plan downloads.
    pub(super) fn seems_absent(&self, index: u32) -> bool {
        !self.in_memory(index) && !self.seems_stored(index)
    }

    pub(super) fn seems_stored(&self, index: u32) -> bool {
        let (part, offset) = self.place(index);
        self.store.disk.seems_written(part, offset)
    }

    /// Whether `bytes` have the block's signed hash.
    pub(super) fn matches(&self, index: u32, bytes: &[u8]) -> bool {
        let (hashes, _) = self.hashes.wait().as_chunks::<HASH_LEN>();
        hashes.get(index as usize) == Some(&Digest::of(bytes).0)
    }

    /// Stores a block whose hash has matched. A predicted one goes to the disk only, unless the
    /// disk does not take it: many are read late or never.
    pub(super) fn keep(&self, index: u32, bytes: &Bytes, is_predicted: bool) {
        let saved = self.save(index, bytes, is_predicted);
        if !(is_predicted && matches!(saved, Ok(Saved::Yes))) {
            (self.store.downloaded).insert((self.origin.id, index), bytes.clone());
        }
        self.warn_once(saved);
    }

    /// Logs the first of a series of failed writes. Readers go on from the network meanwhile.
    fn warn_once(&self, saved: io::Result<Saved>) {
        let failed_before = (self.store.disk_failing).swap(saved.is_err(), Ordering::Relaxed);
        if let (Err(error), false) = (saved, failed_before) {
            log::warn!(
                "{}: {error}; reads go on without the cache",
                self.origin.name
            );
        }
    }

    pub(super) fn save(&self, index: u32, bytes: &[u8], is_predicted: bool) -> io::Result<Saved> {
        if !self.store.disk.exists(self.origin.table_part()) {
            self.save_table()?;
        }
        let (part, offset) = self.place(index);
        self.store.save(part, offset, bytes, is_predicted)
    }

    pub(super) fn save_table(&self) -> io::Result<Saved> {
        (self.store).save(self.origin.table_part(), 0, self.hashes.wait(), false)
    }

    pub(super) fn block_size(&self) -> u32 {
        self.origin.header.block_size
    }

    pub(super) fn block_count(&self) -> u32 {
        self.origin.header.table.len / HASH_LEN as u32
    }

    /// A block's bytes in the image. The last block is short.
    pub(super) fn extent(&self, index: u32) -> Range<u64> {
        let size = u64::from(self.block_size());
        let start = (u64::from(index) * size).min(self.len());
        start..(start + size).min(self.len())
    }

    pub(super) fn block_len(&self, index: u32) -> u64 {
        let extent = self.extent(index);
        extent.end - extent.start
    }

    /// How many whole blocks fit into `bytes`, and at least one.
    pub(super) fn blocks_in(&self, bytes: u64) -> u32 {
        (bytes / u64::from(self.block_size())).clamp(1, u32::MAX.into()) as u32
    }

    /// The blocks that hold these bytes of the image.
    pub(super) fn blocks_of(&self, bytes: &Range<u64>) -> Range<u32> {
        let size = u64::from(self.block_size());
        let clamp = |index: u64| index.min(self.block_count().into()) as u32;
        clamp(bytes.start / size)..clamp(bytes.end.div_ceil(size))
    }

    /// The file that holds a block, and the offset in it.
    pub(super) fn place(&self, index: u32) -> (Part, u64) {
        let per_segment = (SEGMENT_SIZE / self.block_size()).max(1);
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
