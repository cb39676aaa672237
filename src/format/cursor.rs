//! The bounds-checked cursor that every parser reads through.

/// What is wrong with a file, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem} at offset {offset}")]
pub struct FormatError {
    pub offset: u64,
    pub problem: String,
}

impl FormatError {
    pub fn new(offset: u64, problem: impl Into<String>) -> Self {
        Self {
            offset,
            problem: problem.into(),
        }
    }

    /// Moves the error to the start of the record that contains it, where the usable data ends.
    pub fn in_record(self, record: &str, offset: u64) -> Self {
        Self::new(offset, format!("{} in the {record}", self.problem))
    }

    /// Replaces `earliest` if this error has a lower offset.
    pub fn keep_earliest(self, earliest: &mut Option<Self>) {
        if earliest
            .as_ref()
            .is_none_or(|other| self.offset < other.offset)
        {
            *earliest = Some(self);
        }
    }
}

/// Reads fields from a byte slice. Reading past the end is an error that gives the offset.
#[derive(Clone, Debug)]
pub struct Cursor<'a> {
    rest: &'a [u8],
    offset: u64,
}

macro_rules! integers {
    ($($method:ident: $integer:ident::$from:ident),+ $(,)?) => {$(
        pub fn $method(&mut self) -> Result<$integer, FormatError> {
            self.array().map($integer::$from)
        }
    )+};
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::within(bytes, 0)
    }

    /// A cursor over a part of a file. Errors give offsets in the file, where it starts at `offset`.
    pub fn within(bytes: &'a [u8], offset: u64) -> Self {
        Self {
            rest: bytes,
            offset,
        }
    }

    /// A cursor over a whole file. Fails unless every offset fits in a `u32`.
    pub fn whole_file(bytes: &'a [u8]) -> Result<Self, FormatError> {
        u32::try_from(bytes.len()).map_err(|_| FormatError::new(0, "a file over 4 GiB"))?;
        Ok(Self::new(bytes))
    }

    /// A cursor over a whole file's `bytes`, positioned at `offset`.
    pub fn at(bytes: &'a [u8], offset: u64) -> Result<Self, FormatError> {
        let mut cursor = Self::new(bytes);
        cursor
            .take(offset)
            .map_err(|_| FormatError::new(offset, "a reference past the end"))?;
        Ok(cursor)
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn error(&self, problem: impl Into<String>) -> FormatError {
        FormatError::new(self.offset, problem)
    }

    pub fn take(&mut self, len: u64) -> Result<&'a [u8], FormatError> {
        let (taken, rest) = usize::try_from(len)
            .ok()
            .and_then(|len| self.rest.split_at_checked(len))
            .ok_or_else(|| self.error("the data is cut short"))?;
        self.rest = rest;
        self.offset = self.offset.saturating_add(len);
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], FormatError> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N as u64)?);
        Ok(array)
    }

    integers! {
        u8: u8::from_be_bytes,
        u32_be: u32::from_be_bytes,
        u64_be: u64::from_be_bytes,
        i64_be: i64::from_be_bytes,
        u16_le: u16::from_le_bytes,
        u32_le: u32::from_le_bytes,
        u64_le: u64::from_le_bytes,
    }

    /// A big-endian number of up to eight bytes.
    pub fn uint_be(&mut self, width: u8) -> Result<u64, FormatError> {
        let bytes = self.take(width.into())?.iter();
        Ok(bytes.fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    /// Unsigned LEB128.
    pub fn varint(&mut self) -> Result<u64, FormatError> {
        let start = self.offset;
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.u8()?;
            let bits = u64::from(byte & 0x7f);
            if bits << shift >> shift != bits {
                break;
            }
            value |= bits << shift;
            if byte & 0x80 == 0 {
                return Ok(value);
            }
        }
        Err(FormatError::new(start, "a number over 64 bits"))
    }

    /// A LEB128 length of at most `limit`, then that many bytes.
    pub fn varblob(&mut self, limit: usize) -> Result<&'a [u8], FormatError> {
        let len = self.varint()?;
        if len > limit as u64 {
            return Err(self.error(format!(
                "a field of {len} bytes, over its limit of {limit},"
            )));
        }
        self.take(len)
    }
}

/// Writes what [`Cursor::varint`] reads.
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Writes what [`Cursor::varblob`] reads.
pub fn put_varblob(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_carries_the_offset_in_the_file() {
        let mut input = Cursor::within(&[1, 2, 3], 100);
        assert_eq!(input.u16_le(), Ok(0x0201));
        assert_eq!(input.u32_be().unwrap_err().offset, 102);
    }

    #[test]
    fn a_varblob_reads_back_within_its_limit() {
        let mut bytes = Vec::new();
        put_varblob(&mut bytes, &[7; 300]);
        assert_eq!(Cursor::new(&bytes).varblob(300).unwrap(), [7; 300]);
        assert!(Cursor::new(&bytes).varblob(299).is_err());
    }

    #[test]
    fn a_number_over_64_bits_is_refused() {
        assert!(Cursor::new(&[0xff; 11]).varint().is_err());
    }
}
