//! The fourteen layouts of an inode: seven kinds, each basic or extended.

use super::metadata::{Position, TableReader};
use super::{Image, Result};

const NONE: u32 = u32::MAX;
const MAX_TARGET: usize = 4096;

#[derive(Clone, Debug)]
pub struct Inode {
    pub number: u32,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub mtime: u32,
    pub nlink: u32,
    pub body: Body,
    pub(super) xattrs: Option<u32>,
}

/// What kind of inode it is, with the fields of that kind.
#[derive(Clone, Debug)]
pub enum Body {
    Directory(Directory),
    File(Contents),
    Symlink(Vec<u8>),
    BlockDevice(u32),
    CharDevice(u32),
    Fifo,
    Socket,
}

/// Where a directory's listing lies, and the index into it.
#[derive(Clone, Copy, Debug)]
pub struct Directory {
    pub parent: u32,
    /// The listing's length, and 3 for `.` and `..`, which are not stored.
    pub(super) size: u32,
    pub(super) listing: Position,
    pub(super) index: Position,
    pub(super) index_len: u16,
}

/// The size of a regular file, and where its data lies.
#[derive(Clone, Copy, Debug)]
pub struct Contents {
    pub size: u64,
    /// How many of the bytes are holes.
    pub sparse: u64,
    pub(super) first_block: u64,
    /// One size word for each block.
    pub(super) block_list: Position,
    /// The fragment block that holds the last, partial block, and the offset in it.
    pub(super) tail: Option<(u32, u32)>,
}

impl Contents {
    pub(super) fn block_count(&self, block_size: u32) -> u64 {
        match self.tail {
            Some(_) => self.size / u64::from(block_size),
            None => self.size.div_ceil(block_size.into()),
        }
    }
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory(_))
    }

    /// What `stat` reports.
    pub fn size(&self) -> u64 {
        match &self.body {
            Body::Directory(directory) => directory.size.into(),
            Body::File(contents) => contents.size,
            Body::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }
}

/// What follows an inode's header: its link count, its body and its xattr index.
type InodeDetails = (u32, Body, u32);

impl Image {
    pub(super) fn inode_at(&self, position: Position) -> Result<Inode> {
        self.parse_inode(&mut self.table_at(position))
    }

    /// Leaves `input` at a file's block list, a directory's index, or else the next inode.
    pub(super) fn parse_inode(&self, input: &mut TableReader<'_>) -> Result<Inode> {
        let kind = input.u16()?;
        let permissions = input.u16()? & 0o7777;
        let uid = self.parse_id(input)?;
        let gid = self.parse_id(input)?;
        let mtime = input.u32()?;
        let number = input.u32()?;
        if !(1..=self.superblock.inode_count).contains(&number) {
            return Err(input.error("an inode number out of range"));
        }
        let (nlink, body, xattrs) = match kind {
            1 => self.basic_directory(input)?,
            8 => self.extended_directory(input)?,
            2 => basic_file(input)?,
            9 => extended_file(input)?,
            _ => special_file(kind, input)?,
        };
        Ok(Inode {
            number,
            permissions,
            uid,
            gid,
            mtime,
            nlink,
            body,
            xattrs: Some(xattrs).filter(|&index| index != NONE),
        })
    }

    fn parse_id(&self, input: &mut TableReader<'_>) -> Result<u32> {
        let id = self.ids.get(usize::from(input.u16()?));
        id.copied()
            .ok_or_else(|| input.error("an owner that the id table lacks"))
    }

    fn basic_directory(&self, input: &mut TableReader<'_>) -> Result<InodeDetails> {
        let block = input.u32()?;
        let nlink = input.u32()?;
        let directory = Directory {
            size: input.u16()?.into(),
            listing: self.listing_at(block, input.u16()?.into()),
            parent: input.u32()?,
            index: input.position(),
            index_len: 0,
        };
        Ok((nlink, Body::Directory(directory), NONE))
    }

    fn extended_directory(&self, input: &mut TableReader<'_>) -> Result<InodeDetails> {
        let nlink = input.u32()?;
        let size = input.u32()?;
        let block = input.u32()?;
        let parent = input.u32()?;
        let index_len = input.u16()?;
        let listing = self.listing_at(block, input.u16()?.into());
        let xattrs = input.u32()?;
        let directory = Directory {
            parent,
            size,
            listing,
            index: input.position(),
            index_len,
        };
        Ok((nlink, Body::Directory(directory), xattrs))
    }

    pub(super) fn listing_at(&self, block: u32, offset: usize) -> Position {
        Position::new(self.superblock.directory_table, block.into(), offset)
    }
}

fn basic_file(input: &mut TableReader<'_>) -> Result<InodeDetails> {
    let contents = Contents {
        first_block: input.u32()?.into(),
        tail: tail(input)?,
        size: input.u32()?.into(),
        sparse: 0,
        block_list: input.position(),
    };
    Ok((1, Body::File(contents), NONE))
}

fn extended_file(input: &mut TableReader<'_>) -> Result<InodeDetails> {
    let first_block = input.u64()?;
    let size = input.u64()?;
    let sparse = input.u64()?;
    let nlink = input.u32()?;
    let tail = tail(input)?;
    let xattrs = input.u32()?;
    if size.max(first_block) > i64::MAX as u64 {
        return Err(input.error("a file larger than any filesystem holds"));
    }
    let contents = Contents {
        size,
        sparse: sparse.min(size),
        first_block,
        block_list: input.position(),
        tail,
    };
    Ok((nlink, Body::File(contents), xattrs))
}

fn tail(input: &mut TableReader<'_>) -> Result<Option<(u32, u32)>> {
    let (fragment, offset) = (input.u32()?, input.u32()?);
    Ok((fragment != NONE).then_some((fragment, offset)))
}

/// Symlinks, devices, pipes and sockets: the kinds whose extended layout only adds an xattr index at the end.
fn special_file(kind: u16, input: &mut TableReader<'_>) -> Result<InodeDetails> {
    let nlink = input.u32()?;
    let body = match kind {
        3 | 10 => Body::Symlink(input.blob(MAX_TARGET, "a symlink target")?),
        4 | 11 => Body::BlockDevice(input.u32()?),
        5 | 12 => Body::CharDevice(input.u32()?),
        6 | 13 => Body::Fifo,
        7 | 14 => Body::Socket,
        _ => return Err(input.error("an unknown kind of inode")),
    };
    let xattrs = if kind > 7 { input.u32()? } else { NONE };
    Ok((nlink, body, xattrs))
}
