//! Escapes text for terminals, and decodes the text files that people save.

use std::fmt::{self, Write};

/// Shows untrusted text with everything that a terminal would act on escaped.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            if acts_on_terminal(c) {
                write!(out, "{}", c.escape_default())
            } else {
                out.write_char(c)
            }
        })
    }
}

/// Control characters, and the marks that reorder the text around them.
pub fn acts_on_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[derive(Debug, thiserror::Error)]
#[error("it is not UTF-8 or UTF-16 text; save it as UTF-8")]
pub struct NotText;

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
///
/// A CR that ends a line by itself becomes LF. CRLF stays, so that an edit can keep it.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|_| NotText)?,
    };
    let lines = text.trim_start_matches('\u{feff}').split("\r\n");
    let lines: Vec<_> = lines.map(|line| line.replace('\r', "\n")).collect();
    Ok(lines.join("\r\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(NotText);
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| NotText)
}

/// Gives types with `Display` and `FromStr` the conversions that serde's `into = "String"` and
/// `try_from = "String"` need.
macro_rules! serde_as_text {
    ($($name:ty),+) => {$(
        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = <Self as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    )+};
}
pub(crate) use serde_as_text;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_are_shown_as_text() {
        let shown = Escaped("é\x1b[2J\n\u{202e}").to_string();
        assert_eq!(shown, r"é\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn files_decode_as_editors_save_them() {
        let saved: [&[u8]; 5] = [
            b"ab",
            b"\xef\xbb\xbfab",
            b"\xff\xfea\0b\0",
            b"\xfe\xff\0a\0b",
            b"a\0b\0",
        ];
        for bytes in saved {
            assert_eq!(decode(bytes).unwrap(), "ab");
        }
        assert!(decode(b"caf\xe9").is_err());
        assert_eq!(decode(b"a\rb\r\nc\n\r").unwrap(), "a\nb\r\nc\n\n");
    }
}
