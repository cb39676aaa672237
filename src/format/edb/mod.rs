//! The block files of ebakup: equal blocks that each end in a checksum, the first with settings.
//!
//! The container is read here; the entries inside the blocks, which depend on the magic, in
//! [`entry`].

mod backup;
mod checksum;
mod entry;
#[cfg(test)]
mod tests;
mod writer;

use super::{Cursor, FormatError};
pub use backup::Backup;
use checksum::Checksum;
pub use entry::{Change, Entry, FileType, Kind};
pub use writer::write_history;

const BLOCK_SIZE_KEY: &str = "edb-blocksize";
const CHECKSUM_KEY: &str = "edb-blocksum";

/// An EDB file in memory, with every block's checksum checked.
pub struct Container {
    bytes: Vec<u8>,
    block_format: BlockFormat,
    /// Whether each whole block matches its checksum.
    intact: Vec<bool>,
    damage: Option<FormatError>,
}

/// The block size and checksum that the settings block declares.
#[derive(Clone, Copy)]
struct BlockFormat {
    block_size: usize,
    checksum: Checksum,
}

/// An entry with its place in the file. As JSON it is the entry's fields after its block's number.
#[derive(Clone, Debug, serde::Serialize)]
pub struct LocatedEntry<'a> {
    pub block: usize,
    #[serde(skip)]
    pub offset: u32,
    #[serde(flatten)]
    pub entry: Entry<'a>,
}

/// Whether a file that starts with `head` has the settings that every block file needs.
pub fn recognises(head: &[u8]) -> bool {
    setting_value(head, BLOCK_SIZE_KEY).is_some() && setting_value(head, CHECKSUM_KEY).is_some()
}

/// Whether `head` starts with a settings block that matches its checksum.
pub fn has_valid_settings_block(head: &[u8]) -> bool {
    BlockFormat::find(head).is_ok()
}

/// The value on the first line, after the magic's, that starts with `key` and a colon.
fn setting_value<'a>(bytes: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let mut lines = bytes.split(|&byte| byte == b'\n').skip(1);
    lines.find_map(|line| line.strip_prefix(key.as_bytes())?.strip_prefix(b":"))
}

impl BlockFormat {
    fn find(bytes: &[u8]) -> Result<Self, FormatError> {
        let refuse = |problem| FormatError::new(0, problem);
        let block_size = setting_value(bytes, BLOCK_SIZE_KEY)
            .and_then(|digits| str::from_utf8(digits).ok()?.trim().parse().ok())
            .ok_or_else(|| refuse("the settings give no block size"))?;
        let candidates = setting_value(bytes, CHECKSUM_KEY)
            .and_then(Checksum::named)
            .ok_or_else(|| refuse("the checksum is not md5, sha1, sha256, sha512 or sha3"))?;
        let block = bytes
            .get(..block_size)
            .ok_or_else(|| refuse("the settings block is cut short"))?;
        let checksum = *candidates
            .iter()
            .find(|checksum| checksum.verifies(block))
            .ok_or_else(|| refuse("the settings block does not match its checksum"))?;
        Ok(Self {
            block_size,
            checksum,
        })
    }
}

impl Container {
    /// Checks every block and every entry. Only damage to the settings block is an error.
    pub fn parse(bytes: Vec<u8>) -> Result<Self, FormatError> {
        Cursor::whole_file(&bytes)?;
        let block_format = BlockFormat::find(&bytes)?;
        let blocks = bytes.chunks_exact(block_format.block_size);
        let intact = blocks
            .map(|block| block_format.checksum.verifies(block))
            .collect();
        let mut container = Self {
            bytes,
            block_format,
            intact,
            damage: None,
        };
        container.damage = container.check().err();
        Ok(container)
    }

    fn check(&self) -> Result<(), FormatError> {
        let (lines, padding) = self.settings_area();
        if padding.iter().any(|&byte| byte != 0) {
            return Err(FormatError::new(lines.len() as u64, "data in the padding"));
        }
        if self.settings().count() != self.lines().skip(1).count() {
            return Err(FormatError::new(0, "a setting without a colon"));
        }
        for block in 1..self.block_count() {
            self.data(block)?;
        }
        self.entries_from(0).try_for_each(|entry| entry.map(drop))?;
        let whole = self.block_count() * self.block_size();
        if whole != self.bytes.len() {
            return Err(FormatError::new(
                whole as u64,
                "the last block is cut short",
            ));
        }
        Ok(())
    }

    pub fn damage(&self) -> Option<&FormatError> {
        self.damage.as_ref()
    }

    pub fn block_size(&self) -> usize {
        self.block_format.block_size
    }

    pub fn checksum_size(&self) -> usize {
        self.block_format.checksum.size()
    }

    /// The bytes of a block before its checksum.
    pub fn data_size(&self) -> usize {
        self.block_size() - self.checksum_size()
    }

    /// The whole blocks, with the settings block.
    pub fn block_count(&self) -> usize {
        self.intact.len()
    }

    /// A block's data area, padding included, if it matches its checksum.
    pub fn data(&self, block: usize) -> Result<&[u8], FormatError> {
        let start = block.saturating_mul(self.block_size()) as u64;
        if self.intact.get(block) != Some(&true) {
            let problem = format!("block {block} does not match its checksum");
            return Err(FormatError::new(start, problem));
        }
        Cursor::at(&self.bytes, start)?.take(self.data_size() as u64)
    }

    pub fn magic(&self) -> &[u8] {
        self.lines().next().unwrap_or_default()
    }

    pub fn kind(&self) -> Option<Kind> {
        Kind::of(self.magic())
    }

    /// Keys and values in the file's order. A key can be empty or repeated.
    pub fn settings(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines().skip(1).filter_map(split_at_colon)
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let (lines, _) = self.settings_area();
        let lines = lines.strip_suffix(b"\n").unwrap_or(lines);
        lines.split(|&byte| byte == b'\n')
    }

    /// The settings block's whole lines, and its padding.
    fn settings_area(&self) -> (&[u8], &[u8]) {
        let data = self.data(0).unwrap_or_default();
        let last = data.iter().rposition(|&byte| byte == b'\n');
        data.split_at(last.map_or(0, |last| last + 1))
    }

    /// The entries of a known kind from `offset` on, which is 0 or an entry's.
    ///
    /// After an error, only the rest of that block is skipped, because every block starts with an entry.
    pub fn entries_from(
        &self,
        offset: u32,
    ) -> impl Iterator<Item = Result<LocatedEntry<'_>, FormatError>> {
        let first = (offset as usize / self.block_size()).max(1);
        self.kind().into_iter().flat_map(move |kind| {
            (first..self.block_count())
                .flat_map(move |block| self.block_entries(kind, block, offset))
        })
    }

    fn block_entries(
        &self,
        kind: Kind,
        block: usize,
        from: u32,
    ) -> impl Iterator<Item = Result<LocatedEntry<'_>, FormatError>> {
        let start = (block * self.block_size()) as u64;
        let mut rest = Some(self.data(block).and_then(|data| {
            let mut input = Cursor::within(data, start);
            input.take(u64::from(from).saturating_sub(start))?;
            Ok(input)
        }));
        std::iter::from_fn(move || {
            let mut input = match rest.take()? {
                Ok(input) => input,
                Err(error) => return Some(Err(error)),
            };
            if input.rest().first().is_none_or(|&tag| tag == 0) {
                let padded = input.rest().iter().all(|&byte| byte == 0);
                return (!padded).then(|| Err(input.error("data in the padding")));
            }
            let offset = input.offset();
            let entry = Entry::parse(kind, &mut input);
            rest = entry.is_ok().then_some(Ok(input));
            Some(match entry {
                Ok(entry) => Ok(LocatedEntry {
                    block,
                    offset: offset as u32,
                    entry,
                }),
                Err(error) => Err(error.in_record("entry", offset)),
            })
        })
    }
}

fn split_at_colon(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut halves = line.splitn(2, |&byte| byte == b':');
    Some((halves.next()?, halves.next()?))
}
