//! Listings: runs of entries in byte order, each run after a header, and an index into long ones.

use super::inode::{Body, Directory, Inode};
use super::metadata::{BLOCK_LEN, Position, TableReader};
use super::{Image, Result, malformed};

const MAX_NAME: u32 = 256;
const MAX_RUN: u32 = 256;
const DIRECTORY_KIND: u16 = 1;

/// A name in a directory. [`Image::inode_of`] gives what it stands for.
#[derive(Clone, Debug)]
pub struct DirEntry {
    pub name: Vec<u8>,
    /// Makes [`Image::entries_from`] go on after this entry.
    pub next: u64,
    pub number: u32,
    /// As the listing says. Only the inode itself is certain.
    pub is_directory: bool,
    inode: Position,
}

/// A directory's entries. An error ends them.
pub struct Entries<'a> {
    input: TableReader<'a>,
    inode_table: u64,
    /// Bytes of the listing read so far, and in all.
    offset: u64,
    len: u64,
    run: Run,
}

/// What a header says about the entries that follow it.
#[derive(Default)]
struct Run {
    remaining: u32,
    inode_block: u32,
    base_number: u32,
}

impl Entries<'_> {
    /// Reads the next entry into the buffer `name`, so that a search allocates only once.
    fn read(&mut self, mut name: Vec<u8>) -> Result<DirEntry> {
        let input = &mut self.input;
        if self.run.remaining == 0 {
            self.run = Run {
                remaining: input.u32()?.saturating_add(1),
                inode_block: input.u32()?,
                base_number: input.u32()?,
            };
            self.offset += 12;
            if self.run.remaining > MAX_RUN {
                return Err(input.error("a run of over 256 directory entries"));
            }
        }
        let inode = Position::new(
            self.inode_table,
            self.run.inode_block.into(),
            input.u16()?.into(),
        );
        let number = self
            .run
            .base_number
            .wrapping_add_signed((input.u16()? as i16).into());
        let is_directory = input.u16()? == DIRECTORY_KIND;
        let len = input.u16()?;
        read_name(input, len.into(), &mut name)?;
        self.run.remaining -= 1;
        self.offset += 8 + name.len() as u64;
        Ok(DirEntry {
            name,
            next: self.offset,
            number,
            is_directory,
            inode,
        })
    }

    /// Passes over entries until one is `wanted`.
    fn search(&mut self, wanted: impl Fn(&DirEntry) -> bool) -> Result<Option<DirEntry>> {
        let mut buffer = Vec::new();
        while self.offset < self.len {
            let entry = self.read(buffer)?;
            if wanted(&entry) {
                return Ok(Some(entry));
            }
            buffer = entry.name;
        }
        Ok(None)
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.search(|_| true).transpose()?.and_then(|entry| {
            // Such a name would lead a program that copies the tree out of its target.
            let is_dots = matches!(&entry.name[..], b"." | b"..");
            if is_dots || entry.name.iter().any(|byte| matches!(byte, b'/' | 0)) {
                return Err(self.input.error("a name that no file can have"));
            }
            Ok(entry)
        });
        if entry.is_err() {
            self.len = 0;
        }
        Some(entry)
    }
}

/// Names are stored after their length less one.
fn read_name(input: &mut TableReader<'_>, stored_len: u32, name: &mut Vec<u8>) -> Result<()> {
    if stored_len >= MAX_NAME {
        return Err(input.error("a name of over 256 bytes"));
    }
    name.clear();
    input.append(stored_len as usize + 1, name)
}

/// One entry of an index: the run that starts with `name`, at `offset` in the listing and in `block`.
pub(super) fn read_index_entry(
    input: &mut TableReader<'_>,
    name: &mut Vec<u8>,
) -> Result<(u32, u32)> {
    let (offset, block, len) = (input.u32()?, input.u32()?, input.u32()?);
    read_name(input, len, name)?;
    Ok((offset, block))
}

impl Image {
    pub fn lookup(&self, directory: &Inode, name: &[u8]) -> Result<Option<Inode>> {
        let mut entries = self.seek(directory, |_, first| first <= name)?;
        match entries.search(|entry| entry.name[..] >= *name)? {
            Some(entry) if entry.name == name => self.inode_of(&entry).map(Some),
            _ => Ok(None),
        }
    }

    pub fn entries(&self, directory: &Inode) -> Result<Entries<'_>> {
        self.entries_from(directory, 0)
    }

    /// `position` is 0, or an entry's [`DirEntry::next`].
    pub fn entries_from(&self, directory: &Inode, position: u64) -> Result<Entries<'_>> {
        let mut entries = self.seek(directory, |offset, _| offset <= position)?;
        if entries.offset < position {
            entries.search(|entry| entry.next >= position)?;
        }
        Ok(entries)
    }

    /// The first name in `directory` of the inode with this number.
    pub fn name_of(&self, directory: &Inode, number: u32) -> Result<Option<Vec<u8>>> {
        let mut entries = self.entries(directory)?;
        let found = entries.find(|entry| !entry.as_ref().is_ok_and(|entry| entry.number != number));
        Ok(found.transpose()?.map(|entry| entry.name))
    }

    pub fn inode_of(&self, entry: &DirEntry) -> Result<Inode> {
        self.numbered_inode_at(entry.inode, entry.number)
    }

    /// Starts at the last indexed run that `may_skip_to` accepts by its offset and first name.
    fn seek(&self, inode: &Inode, may_skip_to: impl Fn(u64, &[u8]) -> bool) -> Result<Entries<'_>> {
        let Body::Directory(Directory {
            size,
            listing,
            index,
            index_len,
            ..
        }) = inode.body
        else {
            return Err(malformed(
                self.superblock.inode_table,
                "no directory where one is needed",
            ));
        };
        let (mut start, mut start_offset) = (listing, 0);
        let (mut index, mut name) = (self.table_at(index), Vec::new());
        for _ in 0..index_len {
            let (offset, block) = read_index_entry(&mut index, &mut name)?;
            if !may_skip_to(offset.into(), &name) {
                break;
            }
            start = self.listing_at(
                block,
                (listing.offset + offset as usize % BLOCK_LEN) % BLOCK_LEN,
            );
            start_offset = offset.into();
        }
        Ok(Entries {
            input: self.table_at(start),
            inode_table: self.superblock.inode_table,
            offset: start_offset,
            len: size.saturating_sub(3).into(),
            run: Run::default(),
        })
    }
}
