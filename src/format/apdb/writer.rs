//! Writes a version 1 database, entry by entry.

use std::io::{self, BufWriter, Seek, SeekFrom, Write};

use jiff::Timestamp;
use sha2::{Digest as _, Sha256};

use super::{HEADER_LEN_V1, Header, MAX_DATA, Pin, Record, version_at};
use crate::format::signature;
use crate::name::Platform;
use crate::trust::{Digest, PrivateKey};

/// All packages must be added before the first pin.
pub struct Writer<W: Write> {
    out: BufWriter<W>,
    header: Header,
    hasher: Sha256,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(mut out: W, name: &str, platform: Platform, created: Timestamp) -> io::Result<Self> {
        let header = Header {
            format: 1,
            created,
            version: version_at(created),
            platform,
            packages: 0,
            name: name.to_owned(),
            data_offset: (HEADER_LEN_V1 + signature::LEN) as u32,
            data_len: 0,
            data_hash: Digest([0; 32]),
        };
        out.seek(SeekFrom::Start(header.data_offset.into()))?;
        Ok(Self {
            out: BufWriter::with_capacity(1 << 16, out),
            header,
            hasher: Sha256::new(),
        })
    }

    pub fn package(&mut self, record: &Record) -> io::Result<()> {
        self.header.packages += 1;
        self.append(&record.to_bytes())
    }

    pub fn pin(&mut self, pin: &Pin) -> io::Result<()> {
        self.append(&pin.to_bytes())
    }

    fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        self.header.data_len = u32::try_from(self.header.data_len as usize + entry.len())
            .ok()
            .filter(|&len| len <= MAX_DATA)
            .ok_or_else(|| io::Error::other("the catalog would be over the limit of 1 GiB"))?;
        self.hasher.update(entry);
        self.out.write_all(entry)
    }

    pub fn finish(mut self, key: &PrivateKey) -> io::Result<()> {
        self.header.data_hash = self.hasher.into();
        let header = self.header.to_bytes();
        self.out.rewind()?;
        self.out.write_all(&header)?;
        self.out
            .write_all(&signature::to_bytes(&key.sign(&header)))?;
        self.out.flush()
    }
}
