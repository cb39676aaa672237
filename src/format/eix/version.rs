//! A version's record, in each of the three layouts.

use super::encoding::{Encoding, FIRST_NUMBER, PART_PREFIXES};
use super::{Index, Layout, MAX_FIELD, Value};
use crate::format::{Cursor, FormatError};

// A flag's position is its bit.
const MASKS: &[&str] = &[
    "package",
    "profile",
    "system",
    "world",
    "world_sets",
    "in_profile",
    "marked",
];
const PROPERTIES: &[&str] = &["interactive", "live", "virtual", "set"];
const RESTRICTIONS: &[&str] = &[
    "binchecks",
    "strip",
    "test",
    "userpriv",
    "installsources",
    "fetch",
    "mirror",
    "primaryuri",
    "bindist",
    "parallel",
];

// Format 25 has one byte for both. Its `fetch` and `mirror` stand one bit below their later place.
const OLD_MASKS: u8 = 0x07;
const OLD_RESTRICTIONS: u8 = 0x30;

const DEPENDENCY_KINDS: [&str; 5] = ["depend", "rdepend", "pdepend", "bdepend", "idepend"];

/// In `depend` this word stands for all of `rdepend`, and the other way round.
const SAME_AS_OTHER_LIST: &[u8] = b"\"";

/// In the tables layout, `keywords`, `iuse`, `required_use` and `dependencies` are encoded lists of
/// table indexes. Otherwise they are text.
#[derive(Default)]
struct Record<'a> {
    masks: u64,
    restrict: u64,
    properties: u8,
    overlay: usize,
    /// The version number, still encoded.
    number: &'a [u8],
    /// The released layout's unparsed end of the number.
    tail: &'a [u8],
    eapi: &'a [u8],
    slot: &'a [u8],
    keywords: &'a [u8],
    iuse: &'a [u8],
    required_use: &'a [u8],
    dependencies: [&'a [u8]; DEPENDENCY_KINDS.len()],
    src_uri: &'a [u8],
}

/// One version of a package. Its fields are decoded on demand.
pub struct Version<'a> {
    index: &'a Index,
    pub offset: u32,
    record: Record<'a>,
}

impl Index {
    /// The names that [`Version::field`] answers to in this file.
    pub fn version_fields(&self) -> Vec<&'static str> {
        let mut fields = vec![
            "version", "slot", "keywords", "overlay", "masks", "restrict", "iuse",
        ];
        if self.header.layout == Layout::Tables {
            fields.extend(["eapi", "properties"]);
        }
        fields.extend(self.header.stored.required_use.then_some("required_use"));
        fields.extend(DEPENDENCY_KINDS.iter().take(self.dependency_lists()));
        fields.extend(self.header.stored.src_uri.then_some("src_uri"));
        fields
    }

    fn dependency_lists(&self) -> usize {
        match (self.header.stored.depend, self.header.format) {
            (false, _) => 0,
            (true, 39..) => 5,
            (true, _) => 4,
        }
    }

    pub(super) fn table_entry(
        &self,
        table: &[u32],
        input: &mut Cursor<'_>,
    ) -> Result<&[u8], FormatError> {
        self.string_at(table[input.index(table.len())?])
    }
}

impl<'a> Record<'a> {
    fn parse_25(index: &'a Index, input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let layout = index.header.layout;
        let tail = match layout {
            Layout::Released => input.string()?,
            _ => &[],
        };
        let flags = input.u8()?;
        if flags & !(OLD_MASKS | OLD_RESTRICTIONS) != 0 {
            return Err(input.error("a version has an unknown flag"));
        }
        Ok(Self {
            tail,
            masks: (flags & OLD_MASKS).into(),
            restrict: u64::from(flags & OLD_RESTRICTIONS) << 1,
            keywords: input.string()?,
            number: consumed_bytes(input, |input| read_version_number(layout, input, |_| {}))?,
            slot: input.string()?,
            overlay: input.index(index.header.overlays.len())?,
            iuse: input.string()?,
            ..Self::default()
        })
    }

    fn parse_tables(index: &'a Index, input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let header = &index.header;
        let words = |table: &[u32], input: &mut Cursor<'a>| {
            consumed_bytes(input, |input| {
                (0..input.number()?).try_for_each(|_| input.index(table.len()).map(drop))
            })
        };
        let mut record = Self {
            eapi: index.table_entry(&header.eapis, input)?,
            masks: input.number()?,
            properties: input.u8()?,
            restrict: input.number()?,
            keywords: words(&header.keywords, input)?,
            number: consumed_bytes(input, |input| {
                read_version_number(Layout::Tables, input, |_| {})
            })?,
            slot: index.table_entry(&header.slots, input)?,
            overlay: input.index(header.overlays.len())?,
            iuse: words(&header.use_flags, input)?,
            ..Self::default()
        };
        if header.stored.required_use {
            record.required_use = words(&header.use_flags, input)?;
        }
        if header.stored.depend {
            let _byte_length = input.number()?;
            for list in record
                .dependencies
                .iter_mut()
                .take(index.dependency_lists())
            {
                *list = words(&header.dependencies, input)?;
            }
        }
        if header.stored.src_uri {
            record.src_uri = input.string()?;
        }
        Ok(record)
    }
}

impl<'a> Version<'a> {
    pub(super) fn parse(index: &'a Index, input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let offset = input.offset() as u32;
        let record = match index.header.layout {
            Layout::Tables => Record::parse_tables(index, input)?,
            Layout::Released | Layout::Spec => Record::parse_25(index, input)?,
        };
        Ok(Self {
            index,
            offset,
            record,
        })
    }

    /// The version as it is written in an ebuild's name.
    pub fn name(&self) -> Result<Vec<u8>, FormatError> {
        let mut name = Vec::new();
        let mut input = Cursor::new(self.record.number);
        read_version_number(self.index.header.layout, &mut input, |text| {
            name.extend(text)
        })?;
        name.extend(self.record.tail);
        Ok(name)
    }

    pub fn field(&self, name: &str) -> Result<Value<'a>, FormatError> {
        let (header, record) = (&self.index.header, &self.record);
        let has_tables = header.layout == Layout::Tables;
        let joined = |words: Vec<&[u8]>| Value::Text(words.join(&b' '));
        Ok(match name {
            "version" => Value::Text(self.name()?),
            "slot" => match record.slot {
                [] => Value::text(b"0"),
                [b'/', ..] => Value::Text([b"0", record.slot].concat()),
                slot => Value::text(slot),
            },
            "keywords" if has_tables => joined(self.words(&header.keywords, record.keywords)?),
            "keywords" => Value::text(record.keywords),
            "overlay" => Value::Number(record.overlay as u64),
            "masks" => flags(MASKS, record.masks),
            "restrict" => flags(RESTRICTIONS, record.restrict),
            "iuse" if has_tables => Value::List(self.words(&header.use_flags, record.iuse)?),
            "iuse" => Value::words(record.iuse),
            "eapi" => Value::text(record.eapi),
            "properties" => flags(PROPERTIES, record.properties.into()),
            "required_use" => joined(self.words(&header.use_flags, record.required_use)?),
            "src_uri" => Value::text(record.src_uri),
            _ => joined(self.dependencies(name)?),
        })
    }

    fn dependencies(&self, kind: &str) -> Result<Vec<&'a [u8]>, FormatError> {
        let list = |kind| {
            let mut lists = DEPENDENCY_KINDS.into_iter().zip(self.record.dependencies);
            let (_, list) = lists
                .find(|&(known, _)| known == kind)
                .ok_or_else(|| FormatError::new(self.offset.into(), "no such field"))?;
            self.words(&self.index.header.dependencies, list)
        };
        let mut words = list(kind)?;
        let other = match kind {
            "depend" => "rdepend",
            "rdepend" => "depend",
            _ => return Ok(words),
        };
        if let Some(position) = words.iter().position(|&word| word == SAME_AS_OTHER_LIST) {
            words.splice(position..=position, list(other)?);
        }
        Ok(words)
    }

    fn words(&self, table: &[u32], list: &[u8]) -> Result<Vec<&'a [u8]>, FormatError> {
        let mut input = Cursor::new(list);
        let mut words = Vec::new();
        let mut size = 0;
        for _ in 0..input.number()? {
            let word = self.index.table_entry(table, &mut input)?;
            size += word.len() + 1;
            if size > MAX_FIELD {
                return Err(FormatError::new(self.offset.into(), "a field over 16 MiB"));
            }
            words.push(word);
        }
        Ok(words)
    }
}

fn flags(names: &'static [&str], bits: u64) -> Value<'static> {
    let set = (0..).zip(names).filter(|(bit, _)| bits >> bit & 1 != 0u64);
    Value::List(set.map(|(_, name)| name.as_bytes()).collect())
}

/// The bytes that `skip` passes over.
fn consumed_bytes<'a>(
    input: &mut Cursor<'a>,
    skip: impl FnOnce(&mut Cursor<'a>) -> Result<(), FormatError>,
) -> Result<&'a [u8], FormatError> {
    let mut start = input.clone();
    skip(input)?;
    start.take(input.offset() - start.offset())
}

/// Reads a version number, and gives its text to `emit` piece by piece.
fn read_version_number(
    layout: Layout,
    input: &mut Cursor<'_>,
    mut emit: impl FnMut(&[u8]),
) -> Result<(), FormatError> {
    let count = input.number()?;
    // These checks are part of what tells the two layouts of format 25 apart.
    let no_number = |input: &Cursor<'_>| Err(input.error("a version starts with no number"));
    if count == 0 && layout != Layout::Tables {
        return no_number(input);
    }
    if layout != Layout::Released {
        for position in 0..count {
            let (kind, text) = input.part()?;
            if layout == Layout::Spec && position == 0 && kind != FIRST_NUMBER {
                return no_number(input);
            }
            emit(PART_PREFIXES[usize::from(kind)].as_bytes());
            emit(text);
        }
        return Ok(());
    }

    for position in 0..count {
        let digits = input.string()?;
        if position > 0 {
            emit(b".");
        } else if !digits.iter().all(u8::is_ascii_digit) {
            return no_number(input);
        }
        emit(digits);
    }
    if let letter @ 1.. = input.u8()? {
        emit(&[letter]);
    }
    for _ in 0..input.number()? {
        emit(match input.number()? {
            0 => b"_alpha",
            1 => b"_beta",
            2 => b"_pre",
            3 => b"_rc",
            5 => b"_p",
            _ => return Err(input.error("a version has an unknown suffix")),
        });
        emit(input.string()?);
    }
    let revision = input.string()?;
    if revision != b"-" {
        emit(b"-r");
        emit(revision);
    }
    Ok(())
}
