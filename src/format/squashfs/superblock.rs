//! The first 96 bytes of an image, which say where everything else is.

use std::ops::Range;

use super::compression::Compression;
use super::{Result, Source, malformed};
use crate::format::Cursor;

const LEN: usize = 96;
const BLOCK_SIZES: std::ops::RangeInclusive<u32> = 4096..=1 << 20;
const NO_TABLE: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Superblock {
    /// Inodes are numbered from 1 to this.
    pub inode_count: u32,
    pub block_size: u32,
    /// The image's length without padding.
    pub len: u64,
    pub(super) compression: Compression,
    pub(super) fragment_count: u32,
    pub(super) id_count: u16,
    pub(super) root: u64,
    pub(super) id_table: u64,
    pub(super) xattr_table: Option<u64>,
    pub(super) inode_table: u64,
    pub(super) directory_table: u64,
    pub(super) fragment_table: u64,
    pub(super) export_table: Option<u64>,
}

impl Superblock {
    pub fn is_gzip(&self) -> bool {
        matches!(self.compression, Compression::Gzip)
    }

    pub fn read(source: &impl Source) -> Result<Self> {
        let mut bytes = [0; LEN];
        source.read_at(0, &mut bytes)?;
        let mut input = Cursor::new(&bytes);
        if &input.array()? != b"hsqs" {
            return Err(malformed(0, "no SquashFS magic"));
        }
        let inode_count = input.u32_le()?;
        let _created = input.u32_le()?;
        let block_size = input.u32_le()?;
        let fragment_count = input.u32_le()?;
        let compression = Compression::from_id(input.u16_le()?)
            .ok_or_else(|| malformed(20, "an unknown compressor"))?;
        let block_log = input.u16_le()?;
        let _flags = input.u16_le()?;
        let id_count = input.u16_le()?;
        if (input.u16_le()?, input.u16_le()?) != (4, 0) {
            return Err(malformed(28, "a version other than 4.0"));
        }
        if !BLOCK_SIZES.contains(&block_size)
            || 1u32.checked_shl(block_log.into()) != Some(block_size)
        {
            return Err(malformed(12, "an impossible block size"));
        }
        let optional = |table| Some(table).filter(|&table| table != NO_TABLE);
        let superblock = Self {
            inode_count,
            block_size,
            compression,
            fragment_count,
            id_count,
            root: input.u64_le()?,
            len: input.u64_le()?,
            id_table: input.u64_le()?,
            xattr_table: optional(input.u64_le()?),
            inode_table: input.u64_le()?,
            directory_table: input.u64_le()?,
            fragment_table: input.u64_le()?,
            export_table: optional(input.u64_le()?),
        };
        // The last bound keeps every sum of an offset and a length from overflowing.
        let bounds = [
            superblock.inode_table,
            superblock.directory_table,
            superblock.len,
            1 << 62,
        ];
        if !bounds.is_sorted() {
            return Err(malformed(40, "tables out of order"));
        }
        Ok(superblock)
    }

    /// Where the tables are: all but the files' contents.
    pub fn tables(&self) -> Range<u64> {
        self.inode_table..self.len
    }
}
