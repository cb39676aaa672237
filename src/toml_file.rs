//! What the TOML files that people edit have in common: encodings, line ends, and errors that name a line.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use toml_edit::{Decor, Document, Item, Key, RawString, TableLike};

use crate::text;

/// A text file as an editor saved it.
#[derive(Default)]
pub struct TextFile {
    /// With `\n` line ends, and no byte-order mark.
    pub text: String,
    crlf: bool,
    encoding: Encoding,
}

#[derive(Default)]
enum Encoding {
    #[default]
    Utf8,
    Utf8WithMark,
    Utf16(fn(u16) -> [u8; 2]),
}

impl TextFile {
    /// Reads a UTF-8 or UTF-16 file of at most `limit` bytes.
    pub fn read(path: &Path, limit: u64) -> Result<Self> {
        let mut bytes = Vec::with_capacity(8 << 10);
        if File::open(path)?.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
            bail!("it is over the limit of {} KiB", limit >> 10);
        }
        let text = text::decode(&bytes)?;
        Ok(Self {
            crlf: text.contains("\r\n"),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
            encoding: match bytes[..] {
                [0xef, 0xbb, 0xbf, ..] => Encoding::Utf8WithMark,
                [0xff, 0xfe, ..] => Encoding::Utf16(u16::to_le_bytes),
                [0xfe, 0xff, ..] => Encoding::Utf16(u16::to_be_bytes),
                _ => Encoding::Utf8,
            },
        })
    }

    /// `text` with this file's line ends.
    pub fn with_line_ends(&self, text: &str) -> String {
        text.replace('\n', if self.crlf { "\r\n" } else { "\n" })
    }

    /// `text` with this file's line ends and encoding.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let text = self.with_line_ends(text);
        match self.encoding {
            Encoding::Utf8 => text.into_bytes(),
            Encoding::Utf8WithMark => format!("\u{feff}{text}").into_bytes(),
            Encoding::Utf16(bytes) => format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(bytes)
                .collect(),
        }
    }
}

/// Parses TOML, keeping each item's position. An error never quotes its line, which can hold a secret.
pub fn parse(text: &str) -> Result<Document<&str>> {
    Document::parse(text).map_err(|error| {
        let line = error
            .span()
            .and_then(|span| text.lines().nth(line_number(text, span.start) - 1));
        let line = line.unwrap_or_default();
        let is_typographic =
            |c: &char| !c.is_ascii() && (c.is_whitespace() || "‘’“”„\u{200b}".contains(*c));
        let problem = match line.chars().find(is_typographic) {
            Some(c) => anyhow!(
                "it has the typographic space or quote U+{:04X}; type a plain one",
                u32::from(c)
            ),
            None if text.lines().any(|line| line.starts_with("<<<<<<<")) => {
                anyhow!("it has the markers of a merge conflict; resolve the conflict")
            }
            None => anyhow!("it is not TOML: {}", error.message().trim_end()),
        };
        with_line(text, error.span(), problem)
    })
}

/// Adds the number of the line of `text` where `span` starts.
pub fn with_line(text: &str, span: Option<Range<usize>>, error: anyhow::Error) -> anyhow::Error {
    match span {
        Some(span) => error.context(format!("line {}", line_number(text, span.start))),
        None => error,
    }
}

fn line_number(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
}

/// A table's items, with keys that know their position.
pub fn entries(table: &dyn TableLike) -> impl Iterator<Item = (&Key, &Item)> {
    table
        .iter()
        .filter_map(|(name, _)| table.get_key_value(name))
}

/// The comment lines above an item.
pub fn comments_before(decor: &Decor) -> String {
    match raw_text(decor.prefix()).trim_end() {
        "" => String::new(),
        comments => format!("{comments}\n"),
    }
}

pub fn raw_text(text: Option<&RawString>) -> &str {
    text.and_then(RawString::as_str).unwrap_or_default()
}

/// Puts comment lines above an item, before those that it has.
pub fn prepend_comments(decor: &mut Decor, comments: &str) {
    decor.set_prefix(format!("{comments}{}", raw_text(decor.prefix())));
}
