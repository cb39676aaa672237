//! One package's image as bytes, of which none is handed out before its block's hash has matched.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::ahead::Planner;
use super::disk::Part;
use super::fetch::{Outcome, Slot};
use super::{Bytes, Store};
use crate::format::apdb::Record;
use crate::format::apkg::Header;
use crate::name::FullName;
use crate::remote::{Fault, Remote};
use crate::trust::{Digest, Verified};
use crate::wait::Wait;

const SEGMENT: u32 = 1 << 20;
const HASH_LEN: usize = 32;

/// An image up to this size comes with its hash table in one request: waiting for a second answer
/// would take longer than receiving it.
const SMALL_IMAGE: u64 = 256 << 10;

/// Where a package comes from, and what its signed header promises.
pub struct Origin {
    pub(super) id: Digest,
    pub(super) name: FullName,
    pub(super) path: String,
    pub(super) remote: Arc<Remote>,
    pub(super) header: Verified<Header>,
    len: u64,
}

impl Origin {
    pub fn new(
        database: &str,
        record: &Record,
        header: Verified<Header>,
        remote: Arc<Remote>,
    ) -> Self {
        Self {
            id: record.id,
            name: record.name.clone(),
            path: format!("dist/{database}/{}", record.path),
            remote,
            len: record.size.saturating_sub(header.data_offset.into()),
            header,
        }
    }

    fn table_part(&self) -> Part {
        Part {
            id: self.id,
            segment: None,
        }
    }

    pub(super) fn stored_table(&self, store: &Store) -> Option<Vec<u8>> {
        let table = store
            .disk
            .read(self.table_part(), 0, self.header.table.len as usize);
        store.disk.close(self.table_part());
        table.filter(|table| Digest::of(table) == self.header.table.hash)
    }

    /// Downloads the hash table, and with it the start of the image, which every reader needs next.
    fn fetch_table(&self) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let span = &self.header.table;
        let table_end = u64::from(span.offset) + u64::from(span.len);
        let gap = u64::from(self.header.data_offset)
            .checked_sub(table_end)
            .filter(|&gap| gap < SMALL_IMAGE);
        let (gap, head_len) = match gap {
            Some(gap) if self.len <= SMALL_IMAGE => (gap, self.len),
            Some(gap) => (gap, self.len.min(self.header.block_size.into())),
            None => (0, 0),
        };
        let fetched = self.remote.attempt(&self.path, |mirror| {
            let mut body = mirror.range(span.offset.into()..table_end + gap + head_len)?;
            let table = read_exactly(&mut body, span.len.into())?;
            if Digest::of(&table) != span.hash {
                return Err(Fault::wrong(
                    "the hash table does not match its signed hash",
                ));
            }
            // The head is a bonus: without it, its blocks are fetched like any others.
            let head = read_exactly(&mut body, gap).and_then(|_| read_exactly(&mut body, head_len));
            Ok((table, head.unwrap_or_default()))
        });
        fetched.map_err(io::Error::other)
    }
}

/// Grows as the bytes arrive, so that a length alone cannot take memory.
pub(super) fn read_exactly(body: &mut impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(SEGMENT.into()) as usize);
    if (body.take(len).read_to_end(&mut bytes)? as u64) < len {
        return Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the file is shorter than its record says",
        ));
    }
    Ok(bytes)
}

pub struct Blob {
    pub(super) store: Arc<Store>,
    pub(super) origin: Origin,
    pub(super) hashes: Vec<u8>,
    /// The blocks that are being downloaded, so that each is asked for once.
    pub(super) flying: Mutex<HashMap<u32, Arc<Slot>>>,
    pub(super) planner: Mutex<Planner>,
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

    /// Fills `buffer`. With [`Wait::No`], a block that is not at hand is a `WouldBlock` error.
    pub fn read_at(
        self: &Arc<Self>,
        offset: u64,
        mut buffer: &mut [u8],
        wait: Wait,
    ) -> io::Result<()> {
        let end = offset
            .checked_add(buffer.len() as u64)
            .filter(|&end| end <= self.len());
        let end = end.ok_or_else(|| io::Error::other("the image refers past its end"))?;
        let blocks = self.blocks_of(&(offset..end));
        for index in blocks.clone() {
            let block = self.block(index..blocks.end, wait)?;
            let skipped = offset.saturating_sub(self.extent(index).start) as usize;
            io::Write::write(&mut buffer, block.get(skipped..).unwrap_or_default())?;
        }
        Ok(())
    }

    /// The first of the blocks that a reader `needs`.
    fn block(self: &Arc<Self>, needs: Range<u32>, wait: Wait) -> io::Result<Bytes> {
        let index = needs.start;
        let key = (self.origin.id, index);
        let bytes = loop {
            if let Some(bytes) = self
                .store
                .checked
                .get(&key)
                .or_else(|| self.store.downloaded.get(&key))
            {
                break bytes;
            }
            match (self.stored(index), wait) {
                (Stored::Sound(bytes), _) => {
                    let bytes = Arc::new(bytes);
                    self.store.checked.insert(key, bytes.clone());
                    self.store.quota.touch(self.place(index).0);
                    break bytes;
                }
                (_, Wait::No) => return Err(io::ErrorKind::WouldBlock.into()),
                (Stored::Damaged, _) if !self.flying.lock().contains_key(&index) => {
                    log::warn!(
                        "{}: block {index} is damaged in the cache; fetching it again",
                        self.origin.name
                    );
                }
                _ => {}
            }
            let Some(slot) = self.demand(needs.clone()) else {
                continue;
            };
            match slot.wait() {
                Outcome::Arrived(bytes) => break bytes.clone(),
                Outcome::Failed(why) => return Err(io::Error::other(why.clone())),
                Outcome::Abandoned => {}
            }
        };
        self.note_read(index);
        Ok(bytes)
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
