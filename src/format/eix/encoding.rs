//! Numbers, strings and the parts of a version, which all layouts share.

use crate::format::{Cursor, FormatError};

/// What precedes the text of each type of version part.
pub const PART_PREFIXES: [&str; 11] = [
    "", "_alpha", "_beta", "_pre", "_rc", "-r", ".", "_p", "", ".", "",
];

// The types of version part that the reader or the writer treats specially.
pub const UNPARSED: u8 = 0;
pub const REVISION: u8 = 5;
pub const LETTER: u8 = 8;
pub const LATER_NUMBER: u8 = 9;
pub const FIRST_NUMBER: u8 = 10;

const PART_TYPE_BITS: u32 = 5;

/// Reads eix's field types from a [`Cursor`].
pub trait Encoding<'a> {
    fn number(&mut self) -> Result<u64, FormatError>;

    fn string(&mut self) -> Result<&'a [u8], FormatError>;

    /// A number that must be below `count`.
    fn index(&mut self, count: usize) -> Result<usize, FormatError>;

    /// A part's type, which is an index into [`PART_PREFIXES`], and its text.
    fn part(&mut self) -> Result<(u8, &'a [u8]), FormatError>;
}

impl<'a> Encoding<'a> for Cursor<'a> {
    /// Each leading `FF` announces one more byte. `00` after them stands for a first byte of `FF`.
    fn number(&mut self) -> Result<u64, FormatError> {
        let mut prefix_len = 0;
        let (first, more) = loop {
            match self.u8()? {
                0xff if prefix_len < 8 => prefix_len += 1,
                0 if prefix_len > 0 => break (0xff, prefix_len - 1),
                first if prefix_len == 0 => return Ok(first.into()),
                first if prefix_len < 8 => break (first, prefix_len),
                _ => return Err(self.error("a number over 64 bits")),
            }
        };
        Ok(u64::from(first) << (8 * more) | self.uint_be(more)?)
    }

    fn string(&mut self) -> Result<&'a [u8], FormatError> {
        let len = self.number()?;
        self.take(len)
    }

    fn index(&mut self, count: usize) -> Result<usize, FormatError> {
        match self.number()? {
            index if index < count as u64 => Ok(index as usize),
            _ => Err(self.error("an index is past the end of its table")),
        }
    }

    fn part(&mut self) -> Result<(u8, &'a [u8]), FormatError> {
        let head = self.number()?;
        let kind = (head % (1 << PART_TYPE_BITS)) as u8;
        if usize::from(kind) >= PART_PREFIXES.len() {
            return Err(self.error("a version has a part of unknown type"));
        }
        Ok((kind, self.take(head >> PART_TYPE_BITS)?))
    }
}

pub fn put_number(out: &mut Vec<u8>, number: usize) {
    let bytes = number.to_be_bytes();
    match &bytes[number.leading_zeros() as usize / 8..] {
        [] => out.push(0),
        [0xff, rest @ ..] => {
            out.extend(std::iter::repeat_n(0xff, rest.len() + 1));
            out.push(0);
            out.extend(rest);
        }
        digits => {
            out.extend(std::iter::repeat_n(0xff, digits.len() - 1));
            out.extend(digits);
        }
    }
}

pub fn put_string(out: &mut Vec<u8>, text: impl AsRef<[u8]>) {
    put_number(out, text.as_ref().len());
    out.extend(text.as_ref());
}

pub fn put_part(out: &mut Vec<u8>, kind: u8, text: &str) {
    put_number(out, text.len() << PART_TYPE_BITS | usize::from(kind));
    out.extend(text.bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_encoded_as_eix_does() {
        let examples: [(usize, &[u8]); 8] = [
            (0, b"\0"),
            (0xfe, b"\xfe"),
            (0xff, b"\xff\0"),
            (0x1ff, b"\xff\x01\xff"),
            (0xff01, b"\xff\xff\0\x01"),
            (0x1_0000, b"\xff\xff\x01\0\0"),
            (0xff_abcd, b"\xff\xff\xff\0\xab\xcd"),
            (0x1ab_cdef, b"\xff\xff\xff\x01\xab\xcd\xef"),
        ];
        for (number, bytes) in examples {
            let mut written = Vec::new();
            put_number(&mut written, number);
            assert_eq!(written, bytes);
            assert_eq!(Cursor::new(bytes).number(), Ok(number as u64));
        }
        assert!(Cursor::new(&[0xff; 30]).number().is_err());
    }
}
