//! Package names, platforms, and the collation that puts 1.10 after 1.9.

mod selector;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use selector::{LATEST, Selector};

use crate::text::{Escaped, acts_on_terminal, serde_as_text};

/// The longest name that the Go daemon reads.
pub const MAX_NAME: usize = 256;

// A name's position is its number in a database header.
const SYSTEMS: [&str; 4] = ["any", "linux", "darwin", "windows"];
const ARCHITECTURES: [&str; 6] = ["any", "386", "amd64", "arm", "arm64", "riscv64"];

#[derive(Debug, thiserror::Error)]
#[error("\"{}\" is not {expected}: {reason}", Escaped(name))]
pub struct NameError {
    name: String,
    expected: &'static str,
    reason: &'static str,
}

/// An operating system and an architecture, written `linux.amd64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Platform {
    os: u8,
    arch: u8,
}

impl Platform {
    /// This machine's platform.
    pub fn host() -> Self {
        let arch = match std::env::consts::ARCH {
            "x86" => 1,
            "x86_64" => 2,
            "arm" => 3,
            "aarch64" => 4,
            "riscv64" => 5,
            _ => 0,
        };
        Self { os: 1, arch }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let architectures = 0..ARCHITECTURES.len() as u8;
        (0..SYSTEMS.len() as u8)
            .flat_map(move |os| architectures.clone().map(move |arch| Self { os, arch }))
    }

    pub fn from_names(os: &str, arch: &str) -> Option<Self> {
        Some(Self {
            os: SYSTEMS.iter().position(|&known| known == os)? as u8,
            arch: ARCHITECTURES.iter().position(|&known| known == arch)? as u8,
        })
    }

    pub fn from_numbers(os: u32, arch: u32) -> Option<Self> {
        Self::from_names(SYSTEMS.get(os as usize)?, ARCHITECTURES.get(arch as usize)?)
    }

    /// Splits a name that ends in a known `.OS.ARCH` into the rest and that platform.
    pub fn split_suffix(name: &str) -> Option<(&str, Self)> {
        let (rest, arch) = name.rsplit_once('.')?;
        let (rest, os) = rest.rsplit_once('.')?;
        Some((rest, Self::from_names(os, arch)?))
    }

    pub fn os(self) -> &'static str {
        SYSTEMS[usize::from(self.os)]
    }

    pub fn arch(self) -> &'static str {
        ARCHITECTURES[usize::from(self.arch)]
    }

    /// The operating system's and the architecture's numbers in a database header.
    pub fn numbers(self) -> (u32, u32) {
        (self.os.into(), self.arch.into())
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.os(), self.arch())
    }
}

impl FromStr for Platform {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        text.split_once('.')
            .and_then(|(os, arch)| Self::from_names(os, arch))
            .ok_or_else(|| NameError {
                name: text.to_owned(),
                expected: "a platform",
                reason: "write OS.ARCH, such as linux.amd64",
            })
    }
}

/// A package's whole name, such as `libs.zlib.1.2.11.linux.amd64`.
///
/// It is safe as a file name and on a terminal. Full names are ordered by collation.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct FullName {
    text: String,
    platform: Platform,
}

impl FullName {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn platform(&self) -> Platform {
        self.platform
    }

    /// The name less its `.OS.ARCH`.
    pub fn without_platform(&self) -> &str {
        Platform::split_suffix(&self.text).map_or(&self.text, |(rest, _)| rest)
    }

    /// The sections before the version: `sys-libs.tz.data`.
    pub fn stem(&self) -> &str {
        self.split_version().0
    }

    /// From the first section, the third or later, that begins with a digit. Can be empty.
    pub fn version(&self) -> &str {
        self.split_version().1
    }

    fn split_version(&self) -> (&str, &str) {
        let name = self.without_platform();
        name.match_indices('.')
            .skip(1)
            .map(|(dot, _)| (&name[..dot], &name[dot + 1..]))
            .find(|(_, rest)| rest.starts_with(|c: char| c.is_ascii_digit()))
            .unwrap_or((name, ""))
    }

    /// Whether `prefix` is this name, or its start up to a dot.
    pub fn has_prefix(&self, prefix: &str) -> bool {
        self.text
            .strip_prefix(prefix)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl FromStr for FullName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let refuse = |reason| {
            Err(NameError {
                name: text.to_owned(),
                expected: "a full package name",
                reason,
            })
        };
        if text.len() > MAX_NAME {
            return refuse("it is longer than 256 bytes");
        }
        if text.contains(|c| c == '/' || acts_on_terminal(c)) {
            return refuse("it holds a slash or a control character");
        }
        if text.split('.').any(str::is_empty) {
            return refuse("it has an empty section");
        }
        let Some((_, platform)) = Platform::split_suffix(text) else {
            return refuse("it does not end in a known platform, such as .linux.amd64");
        };
        Ok(Self {
            text: text.to_owned(),
            platform,
        })
    }
}

impl fmt::Display for FullName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.text)
    }
}

impl Ord for FullName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        collation_key(&self.text).cmp(&collation_key(&other.text))
    }
}

impl PartialOrd for FullName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

serde_as_text!(Platform, FullName);

/// The bytes that a name sorts by: each run of digits follows a byte of 0x7f plus its length.
pub fn collation_key(name: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 8);
    let same_kind = |a: &u8, b: &u8| a.is_ascii_digit() == b.is_ascii_digit();
    for run in name.as_bytes().chunk_by(same_kind) {
        if run.first().is_some_and(u8::is_ascii_digit) {
            key.push(0x7f + run.len().min(0x80) as u8);
        }
        key.extend_from_slice(run);
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    fn full(name: &str) -> FullName {
        format!("{name}.linux.amd64").parse().unwrap()
    }

    #[test]
    fn numbers_sort_by_value() {
        assert_eq!(collation_key("a1.42"), b"a\x801.\x8142");
        assert!(full("core.foobar.1.10") > full("core.foobar.1.9"));
        assert!(full("app.short.2.0.1") > full("app.short.2"));
    }

    #[test]
    fn the_version_starts_at_the_first_digit_from_the_third_section_on() {
        assert_eq!(
            full("libs.zlib.1.2.11").split_version(),
            ("libs.zlib", "1.2.11")
        );
        assert_eq!(
            full("app.7zip.core.23a").split_version(),
            ("app.7zip.core", "23a")
        );
        assert_eq!(full("app.tool.core").split_version(), ("app.tool.core", ""));
    }

    #[test]
    fn a_prefix_ends_at_a_dot() {
        assert!(full("core.foobar.1").has_prefix("core.foobar"));
        assert!(!full("core.foobar2.1").has_prefix("core.foobar"));
    }

    #[test]
    fn unsafe_names_are_refused() {
        for name in [
            "a/b.1.any.any",
            "a..1.any.any",
            "a.\x1b.any.any",
            "a.b.1.linux.vax",
        ] {
            assert!(name.parse::<FullName>().is_err(), "{name:?}");
        }
    }
}
