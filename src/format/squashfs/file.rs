//! A file's contents: whole blocks, holes, and a tail that shares a fragment block with others.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::inode::Contents;
use super::metadata::Position;
use super::{Body, Image, Inode, Result, malformed};
use crate::format::Cursor;
use crate::memory::Weigh;

/// In a size word: the block is not compressed.
const STORED_RAW: u32 = 1 << 24;

/// A long block list is read from the nearest checkpoint. These are the fewest blocks between two
/// checkpoints, and the most checkpoints of one file.
const MIN_STRIDE: u64 = 64;
const MAX_CHECKPOINTS: u64 = 8192;

/// A place in a block list, and where the block that it describes is.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    list: Position,
    offset: u64,
}

/// A stored block: its offset in the image and its size word. One of size 0 is a hole.
#[derive(Clone, Copy, Debug)]
struct Block {
    offset: u64,
    word: u32,
}

impl Block {
    fn extent(self) -> Range<u64> {
        self.offset..self.offset.saturating_add((self.word & !STORED_RAW).into())
    }
}

/// A decompressed data or fragment block.
pub struct DataBlock {
    bytes: Vec<u8>,
    /// How many of them readers have been given so far.
    bytes_read: AtomicUsize,
}

impl Weigh for DataBlock {
    fn weight(&self) -> usize {
        self.bytes.weight()
    }
}

/// The part of one block that a range of a file covers.
#[derive(Clone, Debug)]
pub struct Piece {
    /// Where the piece starts in its file.
    pub offset: u64,
    is_tail: bool,
    block: Block,
    within: Range<usize>,
}

impl Piece {
    /// The bytes of the image that reading this piece takes. Empty for a hole.
    pub fn extent(&self) -> Range<u64> {
        self.block.extent()
    }
}

impl Image {
    /// Appends `len` bytes from `offset` to `out`; fewer only at the end of the file.
    pub fn read(&self, file: &Inode, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let pieces = self.pieces(file, offset, len as u64)?;
        pieces
            .iter()
            .try_for_each(|piece| self.read_piece(piece, out))
    }

    /// The ranges of the image that reading this part of a file takes, in order.
    pub fn extents(&self, file: &Inode, offset: u64, len: u64) -> Result<Vec<Range<u64>>> {
        let mut extents: Vec<Range<u64>> = Vec::new();
        self.each_piece(file, offset, len, |piece| {
            match (extents.last_mut(), piece.extent()) {
                (_, extent) if extent.is_empty() => {}
                (Some(last), extent) if last.end == extent.start => last.end = extent.end,
                (_, extent) => extents.push(extent),
            }
        })?;
        Ok(extents)
    }

    /// The bytes of the image that hold a file's whole blocks, or its fragment if it has none.
    pub fn data_extent(&self, file: &Inode) -> Result<Range<u64>> {
        let block_size = u64::from(self.superblock.block_size);
        // The last two blocks, since the very last may be a tail in a fragment elsewhere.
        let last = self.pieces(file, file.size().saturating_sub(block_size + 1), u64::MAX)?;
        Ok(
            match (&file.body, last.iter().rfind(|piece| !piece.is_tail)) {
                (Body::File(contents), Some(piece)) => contents.first_block..piece.extent().end,
                _ => last.first().map_or(0..0, Piece::extent),
            },
        )
    }

    /// The offsets at which the blocks of file data start and end, in order.
    pub fn block_boundaries(&self) -> Result<Vec<u64>> {
        let mut boundaries = BTreeSet::new();
        for entry in self.walk()? {
            let (_, inode) = entry?;
            if matches!(inode.body, Body::File(_)) {
                self.each_piece(&inode, 0, u64::MAX, |piece| {
                    let Range { start, end } = piece.extent();
                    if start < end && end <= self.superblock.inode_table {
                        boundaries.extend([start, end]);
                    }
                })?;
            }
        }
        Ok(boundaries.into_iter().collect())
    }

    /// The parts of blocks that this range of a file covers, in order.
    pub fn pieces(&self, file: &Inode, offset: u64, len: u64) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        self.each_piece(file, offset, len, |piece| pieces.push(piece))?;
        Ok(pieces)
    }

    /// Decompresses a piece into the cache, so that a later read need not.
    pub fn preload(&self, piece: &Piece) -> Result<()> {
        if !piece.extent().is_empty() {
            self.data_block(piece.block)?;
        }
        Ok(())
    }

    fn read_piece(&self, piece: &Piece, out: &mut Vec<u8>) -> Result<()> {
        if piece.extent().is_empty() {
            out.resize(out.len() + piece.within.len(), 0);
            return Ok(());
        }
        let block = self.data_block(piece.block)?;
        let bytes = block.bytes.get(piece.within.clone());
        out.extend_from_slice(
            bytes.ok_or_else(|| {
                malformed(piece.block.offset, "a block shorter than its file needs")
            })?,
        );
        // A block that has been read whole is now in the kernel's page cache, so ours is freed:
        // reusing that memory is quicker than getting new. Fragments stay, because files with equal
        // contents share their bytes, which makes the count meaningless.
        let len = piece.within.len();
        if !piece.is_tail
            && block.bytes_read.fetch_add(len, Ordering::Relaxed) + len >= block.bytes.len()
        {
            self.cache
                .data
                .remove(&(self.key, (piece.block.offset, piece.block.word)));
        }
        Ok(())
    }

    fn each_piece(
        &self,
        file: &Inode,
        offset: u64,
        len: u64,
        mut visit: impl FnMut(Piece),
    ) -> Result<()> {
        let Body::File(contents) = &file.body else {
            return Err(malformed(
                self.superblock.inode_table,
                "no file where one is needed",
            ));
        };
        let end = offset.saturating_add(len).min(contents.size);
        if offset >= end {
            return Ok(());
        }
        let block_size = u64::from(self.superblock.block_size);
        let within = |index: u64| {
            let start = index * block_size;
            offset.saturating_sub(start) as usize..(end - start).min(block_size) as usize
        };
        let listed = contents.block_count(self.superblock.block_size);
        let wanted = offset / block_size..end.div_ceil(block_size);
        if wanted.start < listed {
            let (first, mut checkpoint) = self.checkpoint_before(contents, wanted.start)?;
            let mut list = self.table_at(checkpoint.list);
            for index in first..wanted.end.min(listed) {
                let block = Block {
                    offset: checkpoint.offset,
                    word: list.u32()?,
                };
                checkpoint.offset = block.extent().end;
                if index >= wanted.start {
                    visit(Piece {
                        offset: offset.max(index * block_size),
                        is_tail: false,
                        block,
                        within: within(index),
                    });
                }
            }
        }
        if let Some((fragment, start)) = contents.tail.filter(|_| wanted.end > listed) {
            let (tail, start) = (within(listed), start as usize);
            visit(Piece {
                offset: offset.max(listed * block_size),
                is_tail: true,
                block: self.fragment(fragment)?,
                within: start.saturating_add(tail.start)..start.saturating_add(tail.end),
            });
        }
        Ok(())
    }

    /// The last checkpoint at or before block `index`, and the index of its block.
    fn checkpoint_before(&self, contents: &Contents, index: u64) -> Result<(u64, Checkpoint)> {
        let mut checkpoint = Checkpoint {
            list: contents.block_list,
            offset: contents.first_block,
        };
        let count = contents.block_count(self.superblock.block_size);
        let stride = count.div_ceil(MAX_CHECKPOINTS).max(MIN_STRIDE);
        if index < stride {
            return Ok((0, checkpoint));
        }
        let key = (
            self.key,
            contents
                .block_list
                .to_reference(self.superblock.inode_table),
        );
        let checkpoints = match self.cache.checkpoints.get(&key) {
            Some(checkpoints) => checkpoints,
            None => {
                let mut checkpoints = Vec::new();
                let mut list = self.table_at(checkpoint.list);
                for index in 0..count {
                    if index % stride == 0 {
                        checkpoint.list = list.position();
                        checkpoints.push(checkpoint);
                    }
                    checkpoint.offset = Block {
                        offset: checkpoint.offset,
                        word: list.u32()?,
                    }
                    .extent()
                    .end;
                }
                let checkpoints = Arc::new(checkpoints);
                self.cache.checkpoints.insert(key, checkpoints.clone());
                checkpoints
            }
        };
        let found = checkpoints.get((index / stride) as usize);
        let found =
            found.ok_or_else(|| malformed(contents.block_list.block, "overlapping inodes"))?;
        Ok((index - index % stride, *found))
    }

    fn fragment(&self, index: u32) -> Result<Block> {
        let table = self.superblock.fragment_table;
        if index >= self.superblock.fragment_count {
            return Err(malformed(table, "a fragment that the table lacks"));
        }
        let entry: [u8; 16] = self.table_entry(table, index)?;
        let mut input = Cursor::within(&entry, table);
        let block = Block {
            offset: input.u64_le()?,
            word: input.u32_le()?,
        };
        if block.extent().is_empty() {
            return Err(malformed(table, "an empty fragment"));
        }
        Ok(block)
    }

    fn data_block(&self, block: Block) -> Result<Arc<DataBlock>> {
        let key = (self.key, (block.offset, block.word));
        if let Some(bytes) = self.cache.data.get(&key) {
            return Ok(bytes);
        }
        let block_size = self.superblock.block_size;
        if block.word & !STORED_RAW > block_size {
            return Err(malformed(block.offset, "a block over the block size"));
        }
        // The source can wait for the network, so it is read before other threads are made to wait.
        let packed = self.bytes(block.extent())?;
        self.cache.data.get_or_make(&key, || {
            let bytes = match block.word & STORED_RAW {
                0 => self.superblock.compression.unpack(
                    &packed,
                    block_size as usize,
                    block.offset,
                )?,
                _ => packed,
            };
            Ok(Arc::new(DataBlock {
                bytes,
                bytes_read: AtomicUsize::new(0),
            }))
        })
    }
}
