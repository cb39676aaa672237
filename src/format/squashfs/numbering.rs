//! Finds an inode by its number, which is all that the kernel remembers of it.

use std::sync::Arc;

use super::directory::read_index_entry;
use super::metadata::Position;
use super::{Body, Image, Inode, Result, malformed};
use crate::memory::Weigh;

/// The most inodes of an image without an export table, each of which takes 8 bytes of memory.
const MAX_SCANNED: u32 = 1 << 22;

/// For images without an export table: each inode's reference, by number.
pub struct InodeReferences(Vec<u64>);

impl Weigh for InodeReferences {
    /// Capped, since a list too heavy to be kept would be scanned again for every request.
    fn weight(&self) -> usize {
        self.0.weight().min(4 << 20)
    }
}

impl Image {
    pub fn inode(&self, number: u32) -> Result<Inode> {
        let table = self.superblock.inode_table;
        let missing = || malformed(table, "an inode number out of range");
        let index = number
            .checked_sub(1)
            .filter(|&index| index < self.superblock.inode_count);
        let index = index.ok_or_else(missing)?;
        let reference = match self.superblock.export_table {
            Some(pointers) => u64::from_le_bytes(self.table_entry(pointers, index)?),
            None => *self
                .references()?
                .0
                .get(index as usize)
                .ok_or_else(missing)?,
        };
        self.numbered_inode_at(Position::from_reference(table, reference), number)
    }

    pub(super) fn numbered_inode_at(&self, position: Position, number: u32) -> Result<Inode> {
        let inode = self.inode_at(position)?;
        if inode.number != number {
            return Err(malformed(position.block, "an inode under another's number"));
        }
        Ok(inode)
    }

    fn references(&self) -> Result<Arc<InodeReferences>> {
        if let Some(references) = self.cache.references.get(&(self.key, ())) {
            return Ok(references);
        }
        let references = Arc::new(self.scan_inodes()?);
        self.cache
            .references
            .insert((self.key, ()), references.clone());
        Ok(references)
    }

    /// Makes the export table that the image lacks, from one pass over its inodes.
    fn scan_inodes(&self) -> Result<InodeReferences> {
        let (table, count) = (self.superblock.inode_table, self.superblock.inode_count);
        if count > MAX_SCANNED {
            return Err(malformed(
                table,
                "over 4,194,304 inodes and no export table",
            ));
        }
        let mut references = vec![0; count as usize];
        let mut input = self.table_at(Position::new(table, 0, 0));
        let mut name = Vec::new();
        while input.position().block < self.superblock.directory_table {
            let reference = input.position().to_reference(table);
            let inode = self.parse_inode(&mut input)?;
            references[inode.number as usize - 1] = reference;
            match inode.body {
                Body::File(contents) => {
                    input.skip(4 * contents.block_count(self.superblock.block_size))?
                }
                Body::Directory(directory) => {
                    for _ in 0..directory.index_len {
                        read_index_entry(&mut input, &mut name)?;
                    }
                }
                _ => {}
            }
        }
        Ok(InodeReferences(references))
    }
}
