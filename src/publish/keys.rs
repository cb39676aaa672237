//! Signing keys in files and in the environment.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::text;
use crate::trust::{PrivateKey, PublicKey};

/// The environment variable that can hold a private key, as CI systems pass secrets.
pub const VARIABLE: &str = "APKG_SIGNING_KEY";
const MAX_KEY_FILE: u64 = 64 << 10;

/// Writes a new private key to `path`, and its public key to the file that is returned.
pub fn generate(path: &Path) -> Result<(PublicKey, PathBuf)> {
    let key = PrivateKey::generate().context("the system gives no random numbers")?;
    let public_path = path.with_added_extension("pub");
    create(path, 0o600, &key.reveal())?;
    create(&public_path, 0o644, &key.public().to_string())
        .inspect_err(|_| _ = fs::remove_file(path))?;
    Ok((key.public(), public_path))
}

/// Writes one line to a file that must not exist yet.
fn create(path: &Path, mode: u32, line: &str) -> Result<()> {
    let mut options = File::options();
    let mut file = match options.write(true).create_new(true).mode(mode).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!(
            "{} already exists, and a key is never overwritten; choose another name",
            path.display()
        ),
        opened => opened.with_context(|| format!("cannot create {}", path.display()))?,
    };
    (writeln!(file, "{line}").and_then(|()| file.sync_all()))
        .inspect_err(|_| _ = fs::remove_file(path))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Reads the key that `--sign` names.
pub fn from_file(path: &Path) -> Result<PrivateKey> {
    if path.to_string_lossy().parse::<PrivateKey>().is_ok() {
        bail!("--sign takes a file's name, not the key itself; {VARIABLE} can hold the key");
    }
    let read = || -> Result<PrivateKey> {
        let mut bytes = Vec::new();
        let file = File::open(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other("no such file; `apkg keygen FILE` makes a key"),
            _ => error,
        })?;
        file.take(MAX_KEY_FILE).read_to_end(&mut bytes)?;
        parse(&bytes)
    };
    read().with_context(|| format!("signing key {}", path.display()))
}

/// `None` if [`VARIABLE`] is unset or empty.
pub fn from_environment() -> Result<Option<PrivateKey>> {
    let value = std::env::var_os(VARIABLE).filter(|value| !value.is_empty());
    value
        .map(|value| parse(value.as_encoded_bytes()).context(VARIABLE))
        .transpose()
}

/// Ignores comment lines, line breaks and surrounding spaces.
fn parse(bytes: &[u8]) -> Result<PrivateKey> {
    let text = text::decode(bytes)?;
    let lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with('#'));
    Ok(lines.collect::<String>().parse()?)
}
