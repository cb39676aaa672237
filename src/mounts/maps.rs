//! The files that a process has mapped into its memory.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// One line of `/proc/PID/maps` that names a file.
pub struct MappedFile {
    pub addresses: Range<u64>,
    pub executable: bool,
    /// Major and minor number.
    pub device: (u32, u32),
    /// Where the file is, or was before it was removed.
    pub path: PathBuf,
}

/// `process` is a directory of `/proc`.
pub fn mapped_files(process: &Path) -> io::Result<Vec<MappedFile>> {
    let maps = std::fs::read(process.join("maps"))?;
    let lines = maps.split(|&byte| byte == b'\n');
    Ok(lines.filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<MappedFile> {
    let (numbers, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
    let mut fields = str::from_utf8(numbers).ok()?.split(' ');
    let (start, end) = hex_pair(fields.next()?, '-')?;
    let executable = fields.next()?.contains('x');
    let (major, minor) = hex_pair(fields.nth(1)?, ':')?;
    Some(MappedFile {
        addresses: start..end,
        executable,
        device: (major.try_into().ok()?, minor.try_into().ok()?),
        path: OsStr::from_bytes(path.strip_suffix(b" (deleted)").unwrap_or(path)).into(),
    })
}

fn hex_pair(field: &str, separator: char) -> Option<(u64, u64)> {
    let (first, second) = field.split_once(separator)?;
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    hex(first).zip(hex(second))
}
