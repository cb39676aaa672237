//! The loader's tokens in run paths and library names: `$ORIGIN`, `$LIB` and `$PLATFORM`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::system;

/// Replaces the tokens as this machine's loader would for a file of this ABI in `origin`.
pub fn expand(text: &OsStr, origin: &Path, abi: u32) -> PathBuf {
    let mut pieces = text.as_bytes().split(|&byte| byte == b'$');
    let mut expanded = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (value, rest) = if let Some(rest) = after_token(piece, "ORIGIN") {
            (origin.as_os_str().to_owned(), rest)
        } else if let Some(rest) = after_token(piece, "LIB") {
            (system::lib_token(abi).into(), rest)
        } else if let Some(rest) = after_token(piece, "PLATFORM") {
            (system::platform_token(abi).into(), rest)
        } else {
            ("$".into(), piece)
        };
        expanded.extend([value.as_bytes(), rest].concat());
    }
    OsString::from_vec(expanded).into()
}

/// Whether `text` has a token whose value differs between distributions or processors.
pub fn depends_on_machine(text: &OsStr) -> bool {
    let mut pieces = text.as_bytes().split(|&byte| byte == b'$').skip(1);
    pieces.any(|piece| {
        after_token(piece, "LIB").is_some() || after_token(piece, "PLATFORM").is_some()
    })
}

/// What follows `NAME` or `{NAME}` at the start of `text`. `NAME_2` is a different name.
fn after_token<'a>(text: &'a [u8], name: &str) -> Option<&'a [u8]> {
    if let Some(braced) = text.strip_prefix(b"{") {
        return braced.strip_prefix(name.as_bytes())?.strip_prefix(b"}");
    }
    let continues_name = |&byte: &u8| byte.is_ascii_alphanumeric() || byte == b'_';
    text.strip_prefix(name.as_bytes())
        .filter(|rest| !rest.first().is_some_and(continues_name))
}
