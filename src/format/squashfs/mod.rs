//! A lazy SquashFS 4.0 reader: it asks its [`Source`] only for the bytes that an answer needs.

mod cache;
mod compression;
mod directory;
mod file;
mod inode;
mod metadata;
mod numbering;
mod superblock;
#[cfg(test)]
mod tests;
mod walk;
mod xattr;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

pub use cache::ImageCache;
pub use inode::{Body, Inode};
pub use superblock::Superblock;

use self::cache::ImageKey;
use self::metadata::Position;
use super::FormatError;
use crate::error::{ErrorKind, Failure};

#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    #[error("malformed SquashFS image: {0}")]
    Malformed(#[from] FormatError),
    #[error(transparent)]
    Source(#[from] io::Error),
}

impl From<ImageError> for Failure {
    fn from(error: ImageError) -> Self {
        match error {
            ImageError::Malformed(_) => Self::new(ErrorKind::Damaged, error),
            ImageError::Source(error) => error.into(),
        }
    }
}

type Result<T> = std::result::Result<T, ImageError>;

fn malformed(offset: u64, problem: &str) -> ImageError {
    FormatError::new(offset, problem).into()
}

/// Where an image's bytes come from.
pub trait Source: Send + Sync {
    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl Source for File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }
}

impl Source for Vec<u8> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut rest = self.get(offset as usize..).unwrap_or_default();
        io::Read::read_exact(&mut rest, buffer)
    }
}

/// An opened image. Clones are cheap, and share what has been decompressed.
#[derive(Clone)]
pub struct Image {
    source: Arc<dyn Source>,
    cache: Arc<ImageCache>,
    key: ImageKey,
    superblock: Superblock,
    /// The owners and groups that inodes refer to by index.
    ids: Arc<[u32]>,
}

impl Image {
    /// Opens an image with a cache of its own.
    pub fn open(source: impl Source + 'static) -> Result<Self> {
        Self::open_with(source, &Arc::default())
    }

    /// Opens an image that shares `cache`, and so its budget, with others.
    pub fn open_with(source: impl Source + 'static, cache: &Arc<ImageCache>) -> Result<Self> {
        let mut image = Self {
            superblock: Superblock::read(&source)?,
            source: Arc::new(source),
            cache: cache.clone(),
            key: cache.new_key(),
            ids: Arc::default(),
        };
        image.ids = (0..image.superblock.id_count.into())
            .map(|index| {
                image
                    .table_entry(image.superblock.id_table, index)
                    .map(u32::from_le_bytes)
            })
            .collect::<Result<_>>()?;
        Ok(image)
    }

    /// The same image and cache entries, read through another source of the same bytes.
    pub fn with_source(&self, source: impl Source + 'static) -> Self {
        Self {
            source: Arc::new(source),
            ..self.clone()
        }
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn root(&self) -> Result<Inode> {
        let root = self.inode_at(Position::from_reference(
            self.superblock.inode_table,
            self.superblock.root,
        ))?;
        if !root.is_directory() {
            return Err(malformed(
                self.superblock.inode_table,
                "a root that is no directory",
            ));
        }
        Ok(root)
    }

    /// Fails if the range passes the image's end. The caller limits its length.
    fn bytes(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.fill(range.start, &mut bytes)?;
        Ok(bytes)
    }

    fn array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.fill(offset, &mut array)?;
        Ok(array)
    }

    fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if offset.saturating_add(buffer.len() as u64) > self.superblock.len {
            return Err(malformed(offset, "a reference past the end"));
        }
        Ok(self.source.read_at(offset, buffer)?)
    }
}
