//! glibc's `ld.so.cache`, which tells the loader where each shared library is. Little-endian only.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ffi::{CStr, OsStr, OsString, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{Cursor, FormatError};

const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const OLD_MAGIC: &[u8] = b"ld.so-1.7.0\0";
const HEADER_LEN: usize = 48;
const ENTRY_LEN: usize = 24;
const OLD_ENTRY_LEN: u64 = 12;
const LITTLE_ENDIAN: u8 = 2;
const BIG_ENDIAN: u8 = 3;
const EXTENSION_MAGIC: u32 = 0xeaa4_2174;
const HWCAPS_SECTION: u32 = 1;
/// In an entry's `hwcap`: its low half is an index into the names of `glibc-hwcaps` directories.
const NAMED_HWCAPS: u64 = 1 << 62;
const LOW_HALF: u64 = u32::MAX as u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// What a program asks for: `libz.so.1`.
    pub name: OsString,
    pub path: PathBuf,
    /// The library's ABI. A loader skips entries that are not for its own.
    pub abi: u32,
    /// Processor features that the library needs.
    pub hwcap: u64,
    /// The directory below `glibc-hwcaps` that it is in: `x86-64-v3`.
    pub hwcaps: Option<OsString>,
}

/// Reads the current format, alone or behind the old one's table.
pub fn parse(file: &[u8]) -> Result<Vec<Entry>, FormatError> {
    let mut input = Cursor::new(file);
    if file.starts_with(OLD_MAGIC) {
        input.take(OLD_MAGIC.len() as u64)?;
        let old_entries = u64::from(input.u32_le()?);
        input.take((old_entries * OLD_ENTRY_LEN).next_multiple_of(8))?;
    }
    let mut strings = Strings::new(input.rest());
    if input.take(MAGIC.len() as u64)? != MAGIC {
        return Err(FormatError::new(0, "no ld.so.cache magic"));
    }
    let count = input.u32_le()?;
    let _strings_len = input.u32_le()?;
    let [flags, ..] = input.array::<4>()?;
    if flags & 3 == BIG_ENDIAN {
        return Err(input.error("a big-endian ld.so.cache"));
    }
    // Caches from before glibc 2.33 have no extensions, and no entry that needs them.
    let hwcaps_names = hwcaps_section(file, input.u32_le()?).unwrap_or_default();
    input.take(12)?;

    let mut entries = Vec::new();
    for _ in 0..count {
        let abi = input.u32_le()?;
        let name = strings.at(input.u32_le()?)?;
        let path = strings.at(input.u32_le()?)?.into();
        let _os_version = input.u32_le()?;
        let (mut hwcap, mut hwcaps) = (input.u64_le()?, None);
        if hwcap & NAMED_HWCAPS != 0 {
            let offset = Cursor::at(hwcaps_names, (hwcap & LOW_HALF) * 4)?.u32_le()?;
            hwcaps = Some(strings.at(offset)?);
            hwcap &= !(NAMED_HWCAPS | LOW_HALF);
        }
        entries.push(Entry {
            name,
            path,
            abi,
            hwcap,
            hwcaps,
        });
    }
    Ok(entries)
}

fn hwcaps_section(file: &[u8], extensions: u32) -> Result<&[u8], FormatError> {
    let mut input = Cursor::at(file, extensions.into())?;
    if input.u32_le()? == EXTENSION_MAGIC {
        for _ in 0..input.u32_le()? {
            let (tag, _flags) = (input.u32_le()?, input.u32_le()?);
            let (offset, len) = (input.u32_le()?, input.u32_le()?);
            if tag == HWCAPS_SECTION {
                return Cursor::at(file, offset.into())?.take(len.into());
            }
        }
    }
    Ok(&[])
}

struct Strings<'a> {
    table: &'a [u8],
    /// Entries can share a string, so a small file could otherwise fill the memory.
    budget: usize,
}

impl<'a> Strings<'a> {
    fn new(table: &'a [u8]) -> Self {
        let budget = table.len().saturating_mul(16);
        Self { table, budget }
    }

    fn at(&mut self, offset: u32) -> Result<OsString, FormatError> {
        let input = Cursor::at(self.table, offset.into())?;
        let string = CStr::from_bytes_until_nul(input.rest())
            .map_err(|_| input.error("a string without an end"))?
            .to_bytes();
        self.budget = (self.budget.checked_sub(string.len()))
            .ok_or_else(|| input.error("too many uses of one string"))?;
        Ok(OsStr::from_bytes(string).to_owned())
    }
}

/// Of entries with one name, the loader takes the first that suits it. They keep their order.
pub fn write(entries: impl IntoIterator<Item = Entry>) -> Vec<u8> {
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_by_cached_key(|entry| Reverse(search_key(&entry.name)));
    // The loader expects these in order, too.
    let hwcaps: BTreeSet<_> = entries
        .iter()
        .filter_map(|entry| entry.hwcaps.as_ref())
        .collect();
    let hwcaps: Vec<_> = hwcaps.into_iter().collect();

    let strings_offset = HEADER_LEN + entries.len() * ENTRY_LEN;
    let mut strings = Vec::new();
    let mut store = |string: &OsStr| {
        let offset = strings_offset + strings.len();
        strings.extend(string.as_bytes());
        strings.push(0);
        offset as u32
    };
    let mut table = Vec::new();
    for entry in &entries {
        let (name, path) = (store(&entry.name), store(entry.path.as_os_str()));
        put_words(&mut table, [entry.abi, name, path, 0]);
        let index = entry
            .hwcaps
            .as_ref()
            .and_then(|name| hwcaps.binary_search(&name).ok());
        let named = index.map_or(0, |index| NAMED_HWCAPS | index as u64);
        table.extend((entry.hwcap | named).to_le_bytes());
    }
    let hwcaps: Vec<_> = hwcaps.into_iter().map(|name| store(name)).collect();

    let extensions = (strings_offset + strings.len()).next_multiple_of(4);
    let mut out = MAGIC.to_vec();
    put_words(
        &mut out,
        [
            entries.len() as u32,
            strings.len() as u32,
            LITTLE_ENDIAN.into(),
        ],
    );
    put_words(
        &mut out,
        [
            if hwcaps.is_empty() {
                0
            } else {
                extensions as u32
            },
            0,
            0,
            0,
        ],
    );
    out.extend(table);
    out.extend(strings);
    if !hwcaps.is_empty() {
        out.resize(extensions, 0);
        let (offset, len) = (extensions as u32 + 24, hwcaps.len() as u32 * 4);
        put_words(
            &mut out,
            [EXTENSION_MAGIC, 1, HWCAPS_SECTION, 0, offset, len],
        );
        put_words(&mut out, hwcaps);
    }
    out
}

fn put_words(out: &mut Vec<u8>, words: impl IntoIterator<Item = u32>) {
    out.extend(words.into_iter().flat_map(u32::to_le_bytes));
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Piece {
    Character(c_char),
    Number(i32),
}

/// Orders names as the loader's binary search does, with C's characters and integers.
fn search_key(name: &OsStr) -> Vec<Piece> {
    let runs = name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    let append =
        |value: i32, digit: &u8| value.wrapping_mul(10).wrapping_add((digit - b'0').into());
    runs.map(|run| match *run {
        [byte] if !byte.is_ascii_digit() => Piece::Character(byte as c_char),
        _ => Piece::Number(run.iter().fold(0, append)),
    })
    .chain([Piece::Character(0)])
    .collect()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::process::Command;

    use super::*;

    /// The entries as `ldconfig` lists them.
    fn listing(cache: &[u8]) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, cache).unwrap();
        let mut ldconfig = Command::new("/sbin/ldconfig");
        let output = ldconfig
            .args(["-p", "-C"])
            .arg(file.path())
            .output()
            .unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        text.lines()
            .filter(|line| line.contains("=>"))
            .map(String::from)
            .collect()
    }

    fn entry(name: &str, hwcaps: Option<&str>) -> Entry {
        Entry {
            name: name.into(),
            path: format!("/{}/{name}", hwcaps.unwrap_or("lib")).into(),
            abi: 0x303,
            hwcap: 0,
            hwcaps: hwcaps.map(OsString::from),
        }
    }

    #[test]
    fn this_machines_cache_is_rewritten_in_ldconfigs_order() {
        let original = fs::read("/etc/ld.so.cache").unwrap();
        let mut entries = parse(&original).unwrap();
        assert!(!entries.is_empty());
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        assert_eq!(listing(&write(entries)), listing(&original));
    }

    #[test]
    fn hwcaps_directories_and_an_old_table_are_understood() {
        let entries = [Some("x86-64-v3"), Some("x86-64-v2"), None].map(|at| entry("liba.so.1", at));
        let cache = write(entries.clone());
        assert_eq!(parse(&cache).unwrap(), entries);
        assert!(listing(&cache)[0].contains(r#"hwcap: "x86-64-v3") => /x86-64-v3/"#));

        let plain = [entry("liba.so.10", None), entry("liba.so.9", None)];
        let combined = [OLD_MAGIC, &[2, 0, 0, 0], &[0; 24], &write(plain.clone())].concat();
        assert_eq!(parse(&combined).unwrap(), plain);
        assert_eq!(listing(&combined).len(), 2);
    }

    #[test]
    fn every_truncation_is_refused() {
        let cache = write([entry("liba.so.1", Some("x86-64-v2"))]);
        assert!((0..cache.len()).all(|len| parse(&cache[..len]).is_err()));
    }
}
