//! Recognising programs by their first bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// How many of a file's first bytes [`ProgramKind::of`] needs.
pub const HEAD_LEN: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ProgramKind {
    /// Machine code, for Linux, macOS or Windows.
    Binary,
    /// Text that starts with `#!`.
    Script,
}

impl ProgramKind {
    /// By content alone, so a shared library counts too.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [b'#', b'!', b'/' | b' ', ..] => Some(Self::Script),
            // The type at 16 is ET_EXEC or ET_DYN, in either byte order. Object files have another.
            [0x7f, b'E', b'L', b'F', ..] => {
                matches!(head.get(16..18)?, [2 | 3, 0] | [0, 2 | 3]).then_some(Self::Binary)
            }
            [0xce | 0xcf, 0xfa, 0xed, 0xfe, ..] => Some(Self::Binary),
            // A universal binary counts its architectures where a Java class has its version.
            [0xca, 0xfe, 0xba, 0xbe, 0, 0, 0, 1..=8, ..] => Some(Self::Binary),
            [b'M', b'Z', rest @ ..] if rest.contains(&0) => Some(Self::Binary),
            _ => None,
        }
    }

    pub fn of_file(path: &Path) -> io::Result<Option<Self>> {
        Ok(Self::of(&read_head(File::open(path)?, HEAD_LEN)?))
    }
}

/// Whether the file's name is that of a library or a plug-in, which looks like a program inside.
pub fn has_library_name(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut extensions = name.split('.').skip(1);
    extensions.any(|extension| matches!(extension, "so" | "node" | "dylib" | "dll" | "pyd"))
}

/// Whether the file lies directly in a folder named `bin` or `sbin`, at any depth.
pub fn is_in_bin(path: &Path) -> bool {
    let folder = path.parent().unwrap_or(path);
    folder.ends_with("bin") || folder.ends_with("sbin")
}

/// The first `len` bytes, or all if there are fewer.
pub fn read_head(input: impl Read, len: usize) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    input.take(len as u64).read_to_end(&mut head)?;
    Ok(head)
}
