//! Finds the bytes of a package that other versions of it already have on disk.
//!
//! Nothing here is trusted. A download puts a block together from these bytes and from the network,
//! checks its signed hash like any other's, and fetches it whole if that does not match.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Blob;
use crate::format::block_index::{self, Piece};
use crate::wait::Wait;

/// A shorter reusable range between two missing ones is downloaded with them, to save a request.
const MIN_GAP: u64 = 16 << 10;

/// Where on disk the bytes of one image can be copied from.
pub struct ReusePlan {
    sources: Vec<Arc<Blob>>,
    /// Sorted, and without overlaps.
    copies: Vec<CopyRange>,
}

struct CopyRange {
    /// In the new image.
    bytes: Range<u64>,
    source: usize,
    source_offset: u64,
}

impl Blob {
    /// From now on, downloads copy what `others` have on disk. Earlier ones in the list are
    /// preferred. It fetches this package's index, and does nothing if that cannot be had.
    pub fn reuse_from(self: &Arc<Self>, mut others: Vec<Arc<Blob>>) {
        others.retain(|other| other.origin.index.is_some());
        if others.is_empty() {
            return;
        }
        let mut wanted = self.pieces(Wait::Yes);
        wanted.sort_unstable();
        let mut found: Vec<Option<(u8, u64)>> = vec![None; wanted.len()];
        for (source, other) in (0..=u8::MAX).zip(&others) {
            let stored: Vec<_> = (0..other.block_count())
                .map(|it| other.seems_stored(it))
                .collect();
            for Piece { hash, len, offset } in other.pieces(Wait::No) {
                let mut blocks = other.blocks_of(&(offset..offset + u64::from(len)));
                if blocks.all(|block| stored.get(block as usize) == Some(&true)) {
                    let first = wanted.partition_point(|it| (it.hash, it.len) < (hash, len));
                    let equal =
                        (wanted.iter().zip(&mut found).skip(first)).take_while(|(it, found)| {
                            (it.hash, it.len) == (hash, len) && found.is_none()
                        });
                    equal.for_each(|(_, found)| *found = Some((source, offset)));
                }
            }
        }
        let copies = wanted.into_iter().zip(found).filter_map(|(piece, found)| {
            found.map(|(source, source_offset)| CopyRange {
                bytes: piece.offset..piece.offset + u64::from(piece.len),
                source: source.into(),
                source_offset,
            })
        });
        let plan = ReusePlan::new(others, copies.collect());
        *self.reuse.lock() = (!plan.copies.is_empty()).then(|| Arc::new(plan));
    }

    pub(super) fn reuse_plan(&self) -> Option<Arc<ReusePlan>> {
        self.reuse.lock().clone()
    }

    /// The bytes that downloads have copied from other versions since the package was opened.
    pub fn reused_bytes(&self) -> u64 {
        self.reused.load(Ordering::Relaxed)
    }

    /// What a download of these blocks requests from the network.
    pub(super) fn bytes_to_request(&self, blocks: &Range<u32>) -> Range<u64> {
        let bytes = self.extent(blocks.start).start..self.extent(blocks.end).start;
        match self.reuse_plan() {
            Some(plan) => plan.missing(bytes),
            None => bytes,
        }
    }

    /// Where to split `blocks` into two requests: at the first block whose missing bytes follow at
    /// least [`MIN_GAP`] reusable ones. `blocks.end` if there is none.
    pub(super) fn end_of_request(&self, blocks: Range<u32>) -> u32 {
        let Some(plan) = self.reuse_plan() else {
            return blocks.end;
        };
        let mut last_missing = None;
        let is_after_gap = |&block: &u32| {
            let missing = plan.missing(self.extent(block));
            !missing.is_empty()
                && (last_missing.replace(missing.end))
                    .is_some_and(|end| missing.start - end >= MIN_GAP)
        };
        blocks.clone().find(is_after_gap).unwrap_or(blocks.end)
    }

    /// Empty if the package has no usable index.
    fn pieces(self: &Arc<Self>, wait: Wait) -> Vec<Piece> {
        let Some(index) = self.origin.index.clone() else {
            return Vec::new();
        };
        let mut bytes = vec![0; (index.end - index.start) as usize];
        let pieces = (self
            .read_at(index.start, &mut bytes, wait)
            .map_err(|it| it.to_string()))
        .and_then(|()| block_index::parse(&bytes, index.start).map_err(|it| it.to_string()));
        pieces.unwrap_or_else(|cause| {
            log::info!("{}: its block index is not used: {cause}", self.origin.name);
            Vec::new()
        })
    }

    /// Appends bytes of the image as the disk has them, unchecked. It stops where they are absent.
    fn append_unchecked(&self, bytes: Range<u64>, out: &mut Vec<u8>) -> Option<()> {
        for block in self.blocks_of(&bytes) {
            let (extent, (part, offset)) = (self.extent(block), self.place(block));
            let (start, end) = (bytes.start.max(extent.start), bytes.end.min(extent.end));
            let offset = offset + start - extent.start;
            out.extend(self.store.disk.read(part, offset, (end - start) as usize)?);
        }
        Some(())
    }
}

impl ReusePlan {
    fn new(sources: Vec<Arc<Blob>>, mut copies: Vec<CopyRange>) -> Self {
        copies.sort_unstable_by_key(|copy| copy.bytes.start);
        copies.dedup_by(|next, copy| {
            let continues = (next.bytes.start, next.source) == (copy.bytes.end, copy.source)
                && next.source_offset == copy.source_offset + (copy.bytes.end - copy.bytes.start);
            if continues {
                copy.bytes.end = next.bytes.end;
            }
            continues
        });
        copies.shrink_to_fit();
        Self { sources, copies }
    }

    /// From the first to the last of `bytes` that cannot be copied. Empty if all can.
    pub fn missing(&self, mut bytes: Range<u64>) -> Range<u64> {
        let copies = self.overlapping(&bytes);
        for copy in copies {
            if copy.bytes.start <= bytes.start {
                bytes.start = copy.bytes.end.min(bytes.end);
            }
        }
        for copy in copies.iter().rev() {
            if copy.bytes.end >= bytes.end {
                bytes.end = copy.bytes.start.clamp(bytes.start, bytes.end);
            }
        }
        bytes
    }

    /// Appends `bytes` from the other versions. Bytes that were evicted meanwhile are left out, so
    /// the block then fails its hash check.
    pub fn append(&self, bytes: Range<u64>, out: &mut Vec<u8>) {
        for copy in self.overlapping(&bytes) {
            let in_source = |offset: u64| {
                copy.source_offset + offset.clamp(copy.bytes.start, copy.bytes.end)
                    - copy.bytes.start
            };
            if let Some(source) = self.sources.get(copy.source) {
                source.append_unchecked(in_source(bytes.start)..in_source(bytes.end), out);
            }
        }
    }

    fn overlapping(&self, bytes: &Range<u64>) -> &[CopyRange] {
        let first = self
            .copies
            .partition_point(|it| it.bytes.end <= bytes.start);
        let end = self.copies.partition_point(|it| it.bytes.start < bytes.end);
        self.copies
            .get(first..end)
            .filter(|_| !bytes.is_empty())
            .unwrap_or_default()
    }
}
