//! Commando's database: which packages provide a command.
//!
//! A header, then records to the end of the file. The published specification adds one to both
//! lengths; no file does.

use super::{Cursor, FormatError};

pub const MAGIC: &[u8; 8] = b"\x7fCOMMDB\x7f";

const VERSION: u32 = 1;
const END_OF_RECORD: u8 = 0x03;

/// A CDB file in memory.
pub struct Database {
    bytes: Vec<u8>,
    version: u32,
    /// Where each record starts.
    records: Vec<u32>,
    damage: Option<FormatError>,
}

/// A command, and the packages that provide it.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub command: &'a [u8],
    list: &'a [u8],
}

impl Database {
    /// Reads the records up to the end of the file, or up to the first that is damaged.
    pub fn parse(bytes: Vec<u8>) -> Result<Self, FormatError> {
        let mut input = Cursor::whole_file(&bytes)?;
        if input.array()? != *MAGIC {
            return Err(FormatError::new(0, "no CDB magic"));
        }
        // Development releases write 0, with the same layout.
        let version = input.u32_le()?;
        if version > VERSION {
            let problem = format!("CDB version {version}, where only 0 and 1 are known,");
            return Err(FormatError::new(MAGIC.len() as u64, problem));
        }
        let mut records = Vec::new();
        let mut damage = None;
        while damage.is_none() && !input.is_empty() {
            let start = input.offset();
            match Record::parse(&mut input) {
                Ok(_) => records.push(start as u32),
                Err(error) => damage = Some(error.in_record("record", start)),
            }
        }
        records.shrink_to_fit();
        Ok(Self {
            bytes,
            version,
            records,
            damage,
        })
    }

    pub fn version(&self) -> u32 {
        self.version
    }

    /// The error at which parsing stopped, if it stopped early.
    pub fn damage(&self) -> Option<&FormatError> {
        self.damage.as_ref()
    }

    pub fn record_count(&self) -> usize {
        self.records.len()
    }

    pub fn record(&self, index: usize) -> Option<Record<'_>> {
        let start = *self.records.get(index)?;
        Record::parse(&mut Cursor::at(&self.bytes, start.into()).ok()?).ok()
    }

    /// In the file's order. A command can occur more than once; commando answers with the first.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        (0..self.record_count()).filter_map(|index| self.record(index))
    }
}

impl<'a> Record<'a> {
    fn parse(input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let len = input.u8()?;
        let command = input.take(len.into())?;
        let len = input.u32_le()?;
        let list = input.take(len.into())?;
        if input.u8()? != END_OF_RECORD {
            return Err(input.error("the end mark is missing"));
        }
        Ok(Self { command, list })
    }

    pub fn packages(self) -> impl Iterator<Item = &'a [u8]> {
        self.list
            .split(|&byte| byte == b'\n')
            .filter(|name| !name.is_empty())
    }
}

/// Writes commands and their packages. A command over 255 bytes is left out: the format cannot
/// hold it, and no file can have such a name.
pub fn write(commands: impl IntoIterator<Item = (String, Vec<String>)>) -> Vec<u8> {
    let mut commands: Vec<_> = commands.into_iter().collect();
    // Commando gives up at the first name that is longer than the one it looks for.
    commands.sort_by_key(|(command, _)| command.len());

    let mut out = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    for (command, packages) in commands {
        let list = packages.join("\n") + "\n";
        let (Ok(command_len), Ok(list_len)) =
            (u8::try_from(command.len()), u32::try_from(list.len()))
        else {
            continue;
        };
        out.push(command_len);
        out.extend(command.bytes());
        out.extend(list_len.to_le_bytes());
        out.extend(list.bytes());
        out.push(END_OF_RECORD);
    }
    out
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    type Commands = Vec<(String, Vec<String>)>;

    fn commands(database: &Database) -> Commands {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        database
            .records()
            .map(|record| (text(record.command), record.packages().map(text).collect()))
            .collect()
    }

    fn sample() -> Commands {
        vec![
            ("w".into(), vec!["procps-ng".into()]),
            ("vi".into(), vec!["vim".into(), "nvi".into()]),
        ]
    }

    proptest! {
        #![proptest_config(crate::format::seeded())]

        #[test]
        fn what_is_written_reads_back_shortest_first(
            mut written in vec(("(?s).{0,60}", vec("[^\n]{1,20}", 0..4)), 0..20)
        ) {
            let database = Database::parse(write(written.clone())).unwrap();
            written.sort_by_key(|(command, _)| command.len());
            prop_assert_eq!(database.damage(), None);
            prop_assert_eq!(commands(&database), written);
        }
    }

    #[test]
    fn lengths_are_exact() {
        assert!(write(sample())[12..].starts_with(b"\x01w\x0a\0\0\0procps-ng\n\x03"));
    }

    #[test]
    fn every_truncation_gives_an_error_or_a_prefix() {
        let bytes = write(sample());
        for len in 0..bytes.len() {
            match Database::parse(bytes[..len].to_vec()) {
                Ok(database) => {
                    assert!(sample().starts_with(&commands(&database)));
                    assert_eq!(database.damage().is_none(), [12, 29].contains(&len));
                }
                Err(_) => assert!(len < 12),
            }
        }
    }

    #[test]
    fn an_unknown_version_is_refused_by_its_number() {
        let bytes = [&MAGIC[..], &[7, 0, 0, 0]].concat();
        let error = Database::parse(bytes).err().unwrap();
        assert!(error.problem.contains("version 7"));
    }
}
