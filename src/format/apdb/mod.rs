//! APDB, a platform's signed list of packages and pins. It is read and written as a stream.

mod reader;
mod record;
#[cfg(test)]
mod tests;
mod writer;

use jiff::Timestamp;

pub use reader::{HEAD_LEN, Reader, signed_len, signing_key};
pub use record::{Item, MAX_FIELD, Pin, Record};
pub use writer::Writer;

use super::{Cursor, FormatError, signature};
use crate::name::Platform;
use crate::trust::Digest;

pub const MAGIC: &str = "APDB";
/// The longest name of a database.
pub const MAX_NAME: usize = 32;
/// The most bytes of records: over a million packages.
pub const MAX_DATA: u32 = 1 << 30;

const HEADER_LEN_V1: usize = 196;
const HEADER_LEN_V2: usize = 116;

/// The signed header of a database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The layout: 1 or 2.
    pub format: u32,
    pub created: Timestamp,
    /// See [`version_at`].
    pub version: String,
    pub platform: Platform,
    pub packages: u32,
    pub name: String,
    data_offset: u32,
    data_len: u32,
    data_hash: Digest,
}

impl Header {
    fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut input = Cursor::new(bytes);
        let (format, created) = signature::read_preamble(&mut input, MAGIC, 2)?;
        let header = Self {
            format,
            created,
            version: version_at(created),
            platform: Platform::from_numbers(input.u32_be()?, input.u32_be()?)
                .ok_or_else(|| FormatError::new(32, "an unknown platform"))?,
            packages: input.u32_be()?,
            name: String::from_utf8_lossy(input.take(MAX_NAME as u64)?)
                .trim_end_matches('\0')
                .to_owned(),
            data_offset: input.u32_be()?,
            data_len: input.u32_be()?,
            data_hash: Digest(input.array()?),
        };
        if header.data_len > MAX_DATA {
            return Err(FormatError::new(80, "a catalog over the limit of 1 GiB"));
        }
        Ok(header)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = signature::preamble(MAGIC, self.created);
        let (os, arch) = self.platform.numbers();
        out.extend(os.to_be_bytes());
        out.extend(arch.to_be_bytes());
        out.extend(self.packages.to_be_bytes());
        out.extend(self.name.bytes().chain([0; MAX_NAME]).take(MAX_NAME));
        out.extend(self.data_offset.to_be_bytes());
        out.extend(self.data_len.to_be_bytes());
        out.extend(self.data_hash.0);
        for _reserved_index in 0..2 {
            out.extend([0; 8]);
            out.extend(Digest::of(&[]).0);
        }
        out
    }
}

/// A database's version is its creation time in UTC, as `YYYYMMDDhhmmss`. Versions sort as text.
pub fn version_at(created: Timestamp) -> String {
    created.strftime("%Y%m%d%H%M%S").to_string()
}

pub fn is_version(text: &str) -> bool {
    text.len() == 14 && text.bytes().all(|byte| byte.is_ascii_digit())
}
