//! Tables are streams that were cut into blocks of 8 KiB and packed one by one.

use std::sync::Arc;

use super::{Image, ImageError, Result, malformed};
use crate::memory::Weigh;

pub const BLOCK_LEN: usize = 8192;
const STORED_RAW: u16 = 0x8000;

/// A table block's offset in the image, or that of a pointer to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum MetadataKey {
    At(u64),
    BehindPointer(u64),
}

/// A decompressed block of a table.
pub struct MetadataBlock {
    pub bytes: Vec<u8>,
    /// The offset in the image of the block after it.
    next: u64,
}

impl Weigh for MetadataBlock {
    fn weight(&self) -> usize {
        self.bytes.weight()
    }
}

/// A place in a table: a block's offset in the image, and an offset in its unpacked bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub block: u64,
    pub offset: usize,
}

impl Position {
    pub fn new(table: u64, block: u64, offset: usize) -> Self {
        Self {
            block: table.saturating_add(block),
            offset,
        }
    }

    pub fn from_reference(table: u64, reference: u64) -> Self {
        Self::new(table, reference >> 16, usize::from(reference as u16))
    }

    pub fn to_reference(self, table: u64) -> u64 {
        (self.block - table) << 16 | self.offset as u64
    }
}

/// Reads a table across its blocks, loading each when its first byte is needed.
pub struct TableReader<'a> {
    image: &'a Image,
    position: Position,
    block: Option<Arc<MetadataBlock>>,
}

impl TableReader<'_> {
    pub fn position(&self) -> Position {
        self.position
    }

    pub fn error(&self, problem: &str) -> ImageError {
        malformed(self.position.block, problem)
    }

    /// Hands the next `len` bytes to `sink`, in one piece for each block that they touch.
    fn consume(&mut self, mut len: u64, mut sink: impl FnMut(&[u8])) -> Result<()> {
        while len > 0 {
            let block = match &self.block {
                Some(block) => block,
                None => self
                    .block
                    .insert(self.image.metadata_block(self.position.block)?),
            };
            let rest = block.bytes.get(self.position.offset..);
            let rest =
                rest.ok_or_else(|| malformed(self.position.block, "an offset past its block"))?;
            let taken = len.min(rest.len() as u64) as usize;
            sink(&rest[..taken]);
            len -= taken as u64;
            self.position.offset += taken;
            if taken == rest.len() {
                self.position = Position::new(block.next, 0, 0);
                self.block = None;
            }
        }
        Ok(())
    }

    pub fn skip(&mut self, len: u64) -> Result<()> {
        self.consume(len, |_| ())
    }

    pub fn append(&mut self, len: usize, out: &mut Vec<u8>) -> Result<()> {
        self.consume(len as u64, |piece| out.extend_from_slice(piece))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        // Nearly every field lies within the block that is loaded.
        let rest = (self.block.as_ref()).and_then(|block| block.bytes.get(self.position.offset..));
        if let Some((&array, [_, ..])) = rest.and_then(<[u8]>::split_first_chunk) {
            self.position.offset += N;
            return Ok(array);
        }
        let (mut array, mut filled) = ([0; N], 0);
        self.consume(N as u64, |piece| {
            array[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A 32-bit length of at most `limit`, then that many bytes.
    pub fn blob(&mut self, limit: usize, what: &str) -> Result<Vec<u8>> {
        let len = self.u32()? as usize;
        if len > limit {
            return Err(self.error(&format!("{what} over {limit} bytes")));
        }
        let mut bytes = Vec::with_capacity(len);
        self.append(len, &mut bytes)?;
        Ok(bytes)
    }
}

impl Image {
    pub(super) fn table_at(&self, position: Position) -> TableReader<'_> {
        TableReader {
            image: self,
            position,
            block: None,
        }
    }

    /// An entry of a table whose blocks are found through the list of offsets at `pointers`.
    pub(super) fn table_entry<const N: usize>(&self, pointers: u64, index: u32) -> Result<[u8; N]> {
        let start = u64::from(index) * N as u64;
        let pointer = pointers.saturating_add(start / BLOCK_LEN as u64 * 8);
        let key = (self.key, MetadataKey::BehindPointer(pointer));
        let block = match self.cache.metadata.get(&key) {
            Some(block) => block,
            None => {
                let block = self.metadata_block(u64::from_le_bytes(self.array(pointer)?))?;
                self.cache.metadata.insert(key, block.clone());
                block
            }
        };
        let entry = block
            .bytes
            .get(start as usize % BLOCK_LEN..)
            .and_then(<[u8]>::first_chunk);
        entry
            .copied()
            .ok_or_else(|| malformed(pointer, "a table that is cut short"))
    }

    fn metadata_block(&self, offset: u64) -> Result<Arc<MetadataBlock>> {
        if let Some(block) = self
            .cache
            .metadata
            .get(&(self.key, MetadataKey::At(offset)))
        {
            return Ok(block);
        }
        let header = u16::from_le_bytes(self.array(offset)?);
        let next = offset + 2 + u64::from(header & !STORED_RAW);
        let mut bytes = self.bytes(offset + 2..next)?;
        if header & STORED_RAW == 0 {
            bytes = self
                .superblock
                .compression
                .unpack(&bytes, BLOCK_LEN, offset)?;
            bytes.shrink_to_fit();
        }
        if !(1..=BLOCK_LEN).contains(&bytes.len()) {
            return Err(malformed(offset, "a table block of an impossible size"));
        }
        let block = Arc::new(MetadataBlock { bytes, next });
        self.cache
            .metadata
            .insert((self.key, MetadataKey::At(offset)), block.clone());
        Ok(block)
    }
}
