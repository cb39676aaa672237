//! Reads a database in two passes and bounded memory: one checks it, the next yields its entries.

use std::io::{self, Read, Seek, SeekFrom, Take};

use super::record::MAX_ITEM;
use super::{HEADER_LEN_V1, HEADER_LEN_V2, Header, Item, Pin, Record};
use crate::format::signature::{self, SignedError};
use crate::format::{Cursor, FormatError};
use crate::trust::{Digest, Keyring, PublicKey, Signature, Verified};

/// The length of the longest header together with its signature.
pub const HEAD_LEN: usize = HEADER_LEN_V1 + signature::LEN;

const READ_SIZE: usize = 1 << 20;

/// An iterator over the packages, then the pins. An error ends it.
pub struct Reader<R> {
    header: Verified<Header>,
    unread: Take<R>,
    /// Entries. Its first `parsed` bytes are consumed, and the next is at `offset` in the file.
    buffer: Vec<u8>,
    parsed: usize,
    offset: u64,
    packages_left: u32,
    failed: bool,
}

impl<R: Read + Seek> Reader<R> {
    /// Checks the signature and the data's hash. The file must not change while it is read.
    pub fn open(mut file: R, keys: &Keyring) -> Result<Self, SignedError> {
        let (signed, signature) = read_head(&mut file)?;
        let header = keys.verify(&signed, &signature)?.parse(Header::parse)?;
        let (offset, len) = (u64::from(header.data_offset), u64::from(header.data_len));

        let file_len = file.seek(SeekFrom::End(0))?;
        if file_len < offset + len {
            return Err(FormatError::new(file_len, "the data is cut short").into());
        }
        file.seek(SeekFrom::Start(offset))?;
        if Digest::of_stream(file.by_ref().take(len))? != header.data_hash {
            return Err(SignedError::Mismatch(
                "its data does not match its hash: it was altered after signing",
            ));
        }
        file.seek(SeekFrom::Start(offset))?;
        Ok(Self {
            unread: file.take(len),
            buffer: Vec::new(),
            parsed: 0,
            offset,
            packages_left: header.packages,
            failed: false,
            header,
        })
    }

    pub fn header(&self) -> &Verified<Header> {
        &self.header
    }

    fn read_item(&mut self) -> Result<Option<Item>, SignedError> {
        loop {
            self.fill_buffer()?;
            let rest = self.buffer.get(self.parsed..).unwrap_or_default();
            let mut input = Cursor::within(rest, self.offset);
            let item = if self.packages_left > 0 {
                self.packages_left -= 1;
                Record::read(&mut input, self.header.format)?.map(Item::Package)
            } else if input.is_empty() {
                return Ok(None);
            } else {
                Ok(Item::Pin(Pin::read(&mut input)?))
            };
            self.parsed += (input.offset() - self.offset) as usize;
            self.offset = input.offset();
            match item {
                Ok(item) => return Ok(Some(item)),
                Err(error) => log::warn!("skipping a package: {error}"),
            }
        }
    }

    /// Makes sure that the buffer holds the next entry whole.
    fn fill_buffer(&mut self) -> io::Result<()> {
        if self.buffer.len() - self.parsed < MAX_ITEM && self.unread.limit() > 0 {
            self.buffer.drain(..self.parsed);
            self.parsed = 0;
            let wanted = self
                .unread
                .limit()
                .min((MAX_ITEM + READ_SIZE - self.buffer.len()) as u64);
            self.buffer.reserve_exact(wanted as usize);
            (&mut self.unread)
                .take(wanted)
                .read_to_end(&mut self.buffer)?;
        }
        Ok(())
    }
}

impl<R: Read + Seek> Iterator for Reader<R> {
    type Item = Result<Item, SignedError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed {
            return None;
        }
        let item = self.read_item();
        self.failed = item.is_err();
        item.transpose()
    }
}

/// The key that a database claims to be signed by, without verifying the signature.
pub fn signing_key(mut file: impl Read + Seek) -> Result<PublicKey, SignedError> {
    Ok(read_head(&mut file)?.1.key)
}

/// The file's length according to its verified header. `head` is its first [`HEAD_LEN`] bytes.
pub fn signed_len(head: &[u8], keys: &Keyring) -> Result<u64, SignedError> {
    let (signed, signature) = read_head(&mut io::Cursor::new(head))?;
    let header = keys.verify(&signed, &signature)?.parse(Header::parse)?;
    Ok(u64::from(header.data_offset) + u64::from(header.data_len))
}

/// The header's bytes and the signature after them.
fn read_head(file: &mut (impl Read + Seek)) -> Result<(Vec<u8>, Signature), SignedError> {
    let mut head = Vec::new();
    file.rewind()?;
    file.take(HEAD_LEN as u64).read_to_end(&mut head)?;
    let len = match Header::parse(&head)?.format {
        1 => HEADER_LEN_V1,
        _ => HEADER_LEN_V2,
    };
    let mut input = Cursor::new(&head);
    let signed = input.take(len as u64)?.to_vec();
    Ok((signed, signature::read(&mut input)?))
}
