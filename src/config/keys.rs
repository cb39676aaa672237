//! Public keys as users give them: the key itself, or a file of keys.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::values::path_from;
use crate::toml_file::TextFile;
use crate::trust::{PublicKey, TrustError};

const MAX_KEY_FILE: u64 = 64 << 10;

/// A key itself, or else a file with one key on each line. A relative path starts at `base`.
pub fn keys_from(value: &str, base: &Path) -> Result<Vec<PublicKey>> {
    let file = path_from(value, base)?;
    // Standard base64 has slashes, so a path can look like a key. What exists is a file.
    match value.parse() {
        Ok(key) if !file.exists() => Ok(vec![key]),
        // The value is a secret: keep it out of the message.
        Err(error @ TrustError::PrivateForPublic) => Err(error).context("the key given"),
        _ if matches!(file.try_exists(), Ok(false)) => {
            bail!("key \"{value}\": no such file, and {}", TrustError::NotAKey)
        }
        _ => keys_in_file(&file).with_context(|| format!("key file {value}")),
    }
}

fn keys_in_file(path: &Path) -> Result<Vec<PublicKey>> {
    let text = TextFile::read(path, MAX_KEY_FILE)?.text;
    let mut keys = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let (key, _comment) = line.split_once('#').unwrap_or((line, ""));
        if !key.trim().is_empty() {
            keys.push(key.parse().with_context(|| format!("line {number}"))?);
        }
    }
    if keys.is_empty() {
        bail!("it holds no key");
    }
    Ok(keys)
}
