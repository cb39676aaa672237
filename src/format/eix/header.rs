//! The header: the format's number, the overlays, and the tables that records refer to.

use super::encoding::Encoding;
use crate::format::{Cursor, FormatError};

pub const MAGIC: &[u8; 4] = b"eix\n";

/// Before this format the file starts with its number, not with the magic.
const FIRST_WITH_MAGIC: u64 = 31;

/// How a version's record is encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// Format 25 as eix 0.10 wrote it.
    #[default]
    Released,
    /// Format 25 as its specification describes it.
    Spec,
    /// Formats 36 to 39, whose strings stand in tables.
    Tables,
}

/// The optional fields that each version carries.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct OptionalFields {
    pub depend: bool,
    pub required_use: bool,
    pub src_uri: bool,
}

/// A table of strings, as the offset of each entry in the file.
pub type Table = Vec<u32>;

#[derive(Default)]
pub struct Header {
    pub format: u64,
    pub layout: Layout,
    pub stored: OptionalFields,
    pub(super) category_count: u64,
    pub(super) overlays: Table,
    pub(super) eapis: Table,
    pub(super) licenses: Table,
    pub(super) keywords: Table,
    pub(super) use_flags: Table,
    pub(super) slots: Table,
    pub(super) world_sets: Table,
    pub(super) dependencies: Table,
}

/// Whether a file that starts with `head` is an eix index, of any format.
pub fn recognises(head: &[u8]) -> bool {
    head.starts_with(MAGIC) || starts_without_magic(&mut Cursor::new(head)) == Ok(true)
}

/// Old formats start with only a small number, so the first overlay must look like a path as well.
fn starts_without_magic(input: &mut Cursor<'_>) -> Result<bool, FormatError> {
    let format = input.number()?;
    let _categories = input.number()?;
    let path = match input.number()? {
        0 => &[],
        _ => input.string()?,
    };
    Ok(match format {
        25..FIRST_WITH_MAGIC => !path.iter().any(u8::is_ascii_control),
        _ => path.starts_with(b"/") && !path.iter().any(u8::is_ascii_control),
    })
}

impl Header {
    pub(super) fn parse(input: &mut Cursor<'_>) -> Result<Self, FormatError> {
        let has_magic = input.rest().starts_with(MAGIC);
        if has_magic {
            input.take(MAGIC.len() as u64)?;
        }
        let start = input.offset();
        let format = input.number()?;
        if !matches!((has_magic, format), (false, 25) | (true, 36..=39)) {
            let problem = format!("eix format {format}, where only 25 and 36 to 39 are known,");
            return Err(FormatError::new(start, problem));
        }
        let mut header = Self {
            format,
            category_count: input.number()?,
            overlays: table(input, 2)?,
            ..Self::default()
        };
        if has_magic {
            header.parse_tables(input)?;
        }
        Ok(header)
    }

    fn parse_tables(&mut self, input: &mut Cursor<'_>) -> Result<(), FormatError> {
        self.layout = Layout::Tables;
        self.eapis = table(input, 1)?;
        self.licenses = table(input, 1)?;
        self.keywords = table(input, 1)?;
        self.use_flags = table(input, 1)?;
        self.slots = table(input, 1)?;
        self.world_sets = table(input, 1)?;
        let stored = input.number()?;
        self.stored = OptionalFields {
            depend: stored & 1 != 0,
            required_use: stored & 2 != 0,
            src_uri: stored & 4 != 0,
        };
        if self.stored.depend {
            let _byte_length = input.number()?;
            self.dependencies = table(input, 1)?;
        }
        Ok(())
    }
}

fn table(input: &mut Cursor<'_>, strings_per_entry: usize) -> Result<Table, FormatError> {
    let mut table = Table::new();
    for _ in 0..input.number()? {
        table.push(input.offset() as u32);
        for _ in 0..strings_per_entry {
            input.string()?;
        }
    }
    Ok(table)
}
