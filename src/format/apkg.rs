//! APKG, a package file: header, metadata, one hash per block, signature, then a SquashFS image.

use std::ops::Range;

use jiff::Timestamp;

use super::{Cursor, FormatError, signature};
use crate::trust::Digest;

pub const MAGIC: &str = "APKG";
pub const HEADER_LEN: usize = 124;
/// The longest metadata that the Go daemon reads.
pub const MAX_METADATA: usize = 1 << 20;
/// The longest hash table: enough for an image of 256 GiB in blocks of 128 KiB.
pub const MAX_TABLE: usize = 64 << 20;
const MAX_BLOCK: u32 = 16 << 20;
const DATA_ALIGNMENT: u32 = 512;

/// The offset, length and hash of one section of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub offset: u32,
    pub len: u32,
    pub hash: Digest,
}

impl Span {
    fn read(input: &mut Cursor, what: &str, limit: usize) -> Result<Self, FormatError> {
        let span = Self {
            offset: input.u32_be()?,
            len: input.u32_be()?,
            hash: Digest(input.array()?),
        };
        if span.len as usize > limit {
            let problem = format!("{what} of {} bytes, over its limit of {limit},", span.len);
            return Err(FormatError::new(span.offset.into(), problem));
        }
        Ok(span)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.len)
    }
}

/// The signed header. Its hash is the package's id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub created: Timestamp,
    pub metadata: Span,
    /// One SHA-256 for each block of the image. The last block is hashed as short as it is.
    pub table: Span,
    pub signature_offset: u32,
    pub data_offset: u32,
    pub block_size: u32,
}

impl Header {
    /// Lays out a new file. `None` if the metadata or the table is over its limit.
    pub fn new(created: Timestamp, metadata: &[u8], table: &[u8], block_size: u32) -> Option<Self> {
        if metadata.len() > MAX_METADATA || table.len() > MAX_TABLE {
            return None;
        }
        let span = |offset, bytes: &[u8]| Span {
            offset,
            len: bytes.len() as u32,
            hash: Digest::of(bytes),
        };
        let metadata = span(HEADER_LEN as u32, metadata);
        let table = span(metadata.offset + metadata.len, table);
        let signature_offset = table.offset + table.len;
        let signature_end = signature_offset + signature::LEN as u32;
        Some(Self {
            created,
            metadata,
            table,
            signature_offset,
            data_offset: signature_end.next_multiple_of(DATA_ALIGNMENT),
            block_size,
        })
    }

    /// Reads the header at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut input = Cursor::new(bytes);
        let header = Self {
            created: signature::read_preamble(&mut input, MAGIC, 1)?.1,
            metadata: Span::read(&mut input, "metadata", MAX_METADATA)?,
            table: Span::read(&mut input, "a hash table", MAX_TABLE)?,
            signature_offset: input.u32_be()?,
            data_offset: input.u32_be()?,
            block_size: input.u32_be()?,
        };
        if !(1..=MAX_BLOCK).contains(&header.block_size) {
            return Err(FormatError::new(120, "a block size of 0 or over 16 MiB"));
        }
        Ok(header)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = signature::preamble(MAGIC, self.created);
        for span in [self.metadata, self.table] {
            out.extend(span.offset.to_be_bytes());
            out.extend(span.len.to_be_bytes());
            out.extend(span.hash.0);
        }
        out.extend(self.signature_offset.to_be_bytes());
        out.extend(self.data_offset.to_be_bytes());
        out.extend(self.block_size.to_be_bytes());
        out
    }

    /// Whether the table has exactly one hash for each block of a file this long.
    pub fn fits(&self, file_size: u64) -> bool {
        let image = file_size.checked_sub(self.data_offset.into());
        let blocks = image.map(|len| len.div_ceil(self.block_size.into()));
        blocks.and_then(|blocks| blocks.checked_mul(32)) == Some(self.table.len.into())
    }
}

/// The block size that the Go tools choose for an image of this length.
pub fn block_size_for(image_len: u64) -> u32 {
    let mut size = 4096;
    while size < 131_072 && image_len.div_ceil(size.into()) > 1500 {
        size *= 2;
    }
    size
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Header {
        let created = Timestamp::new(1_700_000_000, 5).unwrap();
        Header::new(created, b"{}", &[7; 64], 4096).unwrap()
    }

    #[test]
    fn a_header_reads_back_and_a_truncated_one_is_refused() {
        let bytes = sample().to_bytes();
        assert_eq!(bytes.len(), HEADER_LEN);
        assert_eq!(Header::parse(&bytes), Ok(sample()));
        assert!((0..HEADER_LEN).all(|len| Header::parse(&bytes[..len]).is_err()));
    }

    #[test]
    fn the_table_must_cover_the_image_exactly() {
        let fits = [0, 512 + 4096, 512 + 4097, 512 + 8192, 512 + 8193, u64::MAX]
            .map(|size| sample().fits(size));
        assert_eq!(fits, [false, false, true, true, false, false]);
    }

    #[test]
    fn blocks_grow_with_the_image() {
        let sizes = [0, 1500 * 4096, 1501 * 4096, 1 << 40].map(block_size_for);
        assert_eq!(sizes, [4096, 4096, 8192, 131_072]);
    }
}
