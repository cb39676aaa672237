//! Where a package's bytes come from, and the hash table that they are checked against.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::disk::Part;
use crate::error::Failure;
use crate::format::apdb::Record;
use crate::format::apkg::Header;
use crate::format::block_index;
use crate::format::metadata::Metadata;
use crate::name::FullName;
use crate::remote::{Fault, Remote};
use crate::trust::{Digest, Verified};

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
    pub(super) len: u64,
    /// Where the image's tables start, if the metadata says so.
    pub(super) tables_offset: Option<u64>,
    /// The bytes of the block index, if there is one of a length that is read.
    pub(super) index: Option<Range<u64>>,
}

impl Origin {
    pub fn new(
        database: &str,
        record: &Record,
        header: Verified<Header>,
        metadata: &Metadata,
        remote: Arc<Remote>,
    ) -> Self {
        let len = record.size.saturating_sub(header.data_offset.into());
        let index = metadata.index_offset.map(|offset| offset..len);
        Self {
            id: record.id,
            name: record.name.clone(),
            path: format!("dist/{database}/{}", record.path),
            remote,
            len,
            tables_offset: metadata.tables_offset.filter(|_| len > SMALL_IMAGE),
            index: index
                .filter(|index| !index.is_empty() && len - index.start <= block_index::MAX_LEN),
            header,
        }
    }

    pub(super) fn table_part(&self) -> Part {
        Part {
            id: self.id,
            segment: None,
        }
    }

    /// The hash table from the disk, if it is there and matches the signed header.
    pub(super) fn stored_table(&self, store: &Store) -> Option<Vec<u8>> {
        let table = store
            .disk
            .read(self.table_part(), 0, self.header.table.len as usize);
        store.disk.close(self.table_part());
        table.filter(|table| Digest::of(table) == self.header.table.hash)
    }

    /// Downloads the hash table, and with it the start of the image, which every reader needs next.
    pub(super) fn fetch_table(&self) -> io::Result<(Vec<u8>, Vec<u8>)> {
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
            // If the head is cut short, its blocks are fetched later like any others.
            let head = read_exactly(&mut body, gap).and_then(|_| read_exactly(&mut body, head_len));
            Ok((table, head.unwrap_or_default()))
        });
        fetched.map_err(|error| Failure::from(error).into())
    }
}

/// Grows as the bytes arrive, so that a length alone cannot take memory.
pub(super) fn read_exactly(body: &mut impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len.min(1 << 20) as usize);
    if (body.take(len).read_to_end(&mut bytes)? as u64) < len {
        return Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the file is shorter than its record says",
        ));
    }
    Ok(bytes)
}
