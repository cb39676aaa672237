//! An APKG on the local disk: writing one from an image, and reading and checking one.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{panic, thread};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use crate::format::apdb::Record;
use crate::format::apkg::{self, HEADER_LEN, Header, MAX_TABLE};
use crate::format::block_index;
use crate::format::metadata::Metadata;
use crate::format::signature;
use crate::format::squashfs::{Image, Source, Superblock};
use crate::name::FullName;
use crate::trust::{Digest, Keyring, PrivateKey};

/// Blocks are hashed in reads of about this size.
const HASH_READ_LEN: usize = 1 << 20;
const SUPERBLOCK_LEN: u64 = 96;
/// A client fetches a smaller image in its first request, so an index would save nothing.
const MIN_INDEXED_LEN: u64 = 256 << 10;

/// An open package file whose header has been parsed, but not verified.
pub struct PackageFile {
    file: File,
    pub header: Header,
}

impl PackageFile {
    pub fn open(path: &Path) -> Result<Self> {
        ensure!(path.metadata()?.is_file(), "it is not a regular file");
        let file = File::open(path)?;
        let header = Header::parse(&read(&file, 0..HEADER_LEN as u64)?)?;
        Ok(Self { file, header })
    }

    /// The JSON metadata, not verified.
    pub fn metadata(&self) -> Result<Vec<u8>> {
        read(&self.file, self.header.metadata.range())
    }

    /// The SquashFS image. Its blocks are not verified as they are read.
    pub fn image(&self) -> Result<Image> {
        image_at(&self.file, self.header.data_offset.into())
    }

    /// Checks every byte against the file's own signature, and describes it for a database.
    pub fn check(&self, path: &str) -> Result<Record> {
        let header = read(&self.file, 0..HEADER_LEN as u64)?;
        let start = u64::from(self.header.signature_offset);
        let signature = read(&self.file, start..start + signature::LEN as u64)?;
        let signer = Keyring(vec![signature::parse(&signature)?.key]);
        let metadata = self.metadata()?;
        let name = Metadata::parse(&metadata).full_name;
        let mut record = Record {
            id: Digest::of(&header),
            size: self.file.metadata()?.len(),
            inodes: 0,
            name: name
                .context("its metadata gives no name")?
                .parse::<FullName>()?,
            path: path.to_owned(),
            header,
            signature,
            metadata,
        };
        record.verify(&signer)?;

        let table = read(&self.file, self.header.table.range())?;
        ensure!(
            Digest::of(&table) == self.header.table.hash,
            "its hash table was altered after signing"
        );
        let data = self.header.data_offset.into()..record.size;
        let found = hash_blocks(&self.file, data, self.header.block_size)?;
        let intact = table
            .chunks(32)
            .zip(found.chunks(32))
            .take_while(|(a, b)| a == b)
            .count();
        ensure!(
            found == table,
            "its block {intact} was altered after signing"
        );

        record.inodes = self.image()?.superblock().inode_count;
        Ok(record)
    }
}

/// The image that runs from `start` to the end of a file.
pub fn image_at(file: &File, start: u64) -> Result<Image> {
    let len = file.metadata()?.len().saturating_sub(start);
    let data = FileTail {
        file: file.try_clone()?,
        start,
    };
    ensure!(
        len >= SUPERBLOCK_LEN && Superblock::read(&data)?.len <= len,
        "the image is cut short"
    );
    Ok(Image::open(data)?)
}

/// The hash table for a range of a file.
fn hash_blocks(file: &File, range: Range<u64>, block_size: u32) -> Result<Vec<u8>> {
    let step = HASH_READ_LEN.next_multiple_of(block_size as usize);
    let mut buffer = Vec::new();
    let mut table = Vec::new();
    for start in range.clone().step_by(step) {
        buffer.resize((range.end - start).min(step as u64) as usize, 0);
        file.read_exact_at(&mut buffer, start)?;
        table.extend(
            buffer
                .chunks(block_size as usize)
                .flat_map(|block| Digest::of(block).0),
        );
    }
    Ok(table)
}

/// What the hash table covers: an image, and the block index after it.
pub struct Payload<'a> {
    image: &'a File,
    /// With any padding.
    image_len: u64,
    index: Vec<u8>,
}

impl<'a> Payload<'a> {
    /// `image` is the content of `file`.
    pub fn new(file: &'a File, image: &Image, wants_index: bool) -> Result<Self> {
        let image_len = file.metadata()?.len();
        let index = match wants_index && image_len > MIN_INDEXED_LEN {
            true => block_index::write(file, &image.block_boundaries()?)?,
            false => Vec::new(),
        };
        Ok(Self {
            image: file,
            image_len,
            index,
        })
    }

    pub fn len(&self) -> u64 {
        self.image_len + self.index.len() as u64
    }

    pub fn index_offset(&self) -> Option<u64> {
        (!self.index.is_empty()).then_some(self.image_len)
    }

    fn hash_table(&self, block_size: u32) -> Result<Vec<u8>> {
        let whole_blocks = self.image_len - self.image_len % u64::from(block_size);
        let mut table = hash_blocks(self.image, 0..whole_blocks, block_size)?;
        let rest = [
            read(self.image, whole_blocks..self.image_len)?,
            self.index.clone(),
        ]
        .concat();
        table.extend(
            rest.chunks(block_size as usize)
                .flat_map(|block| Digest::of(block).0),
        );
        Ok(table)
    }

    /// Syncs here, so that the wait for the disk does not happen while the repository is locked.
    fn copy_durably(&self, mut out: &File, start: u64) -> io::Result<u64> {
        let mut image = self.image;
        image.rewind()?;
        out.seek(SeekFrom::Start(start))?;
        let len = io::copy(&mut image, &mut out)?;
        out.write_all(&self.index)?;
        out.sync_data()?;
        Ok(len + self.index.len() as u64)
    }
}

/// Writes a signed package, and returns its id.
///
/// `metadata_for` gives the metadata for a hash table. Its length must not depend on the hashes,
/// because the image is copied to its final offset while it is still being hashed.
pub fn write_signed(
    out: &File,
    payload: &Payload,
    created: Timestamp,
    key: &PrivateKey,
    mut metadata_for: impl FnMut(&[u8]) -> Result<Vec<u8>>,
) -> Result<Digest> {
    const TOO_LARGE: &str = "the image is over the limit of 256 GiB; split the package";

    let len = payload.len();
    let block_size = apkg::block_size_for(len);
    let table_len = len.div_ceil(block_size.into()) * size_of::<Digest>() as u64;
    ensure!(table_len <= MAX_TABLE as u64, TOO_LARGE);
    let mut lay_out = |table: &[u8]| -> Result<_> {
        let metadata = metadata_for(table)?;
        let header = Header::new(created, &metadata, table, block_size).context(TOO_LARGE)?;
        Ok((header, metadata))
    };
    let start = lay_out(&vec![0; table_len as usize])?.0.data_offset;
    let (table, copied) = thread::scope(|scope| {
        let copying = scope.spawn(|| payload.copy_durably(out, start.into()));
        (payload.hash_table(block_size), copying.join())
    });
    let copied = copied.unwrap_or_else(|cause| panic::resume_unwind(cause));
    ensure!(
        copied.context("cannot write the package")? == len,
        "the image changed while it was read"
    );

    let table = table?;
    let (header, metadata) = lay_out(&table)?;
    let header = header.to_bytes();
    let signature = signature::to_bytes(&key.sign(&header));
    out.write_all_at(&[&header[..], &metadata, &table, &signature].concat(), 0)
        .context("cannot write the package")?;
    Ok(Digest::of(&header))
}

/// `range` must come from a parsed header, whose limits bound the allocation.
fn read(file: &File, range: Range<u64>) -> Result<Vec<u8>> {
    ensure!(range.end <= file.metadata()?.len(), "it is cut short");
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes)
}

/// The part of a file from `start` on.
struct FileTail {
    file: File,
    start: u64,
}

impl Source for FileTail {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file
            .read_exact_at(buffer, self.start.saturating_add(offset))
    }
}
