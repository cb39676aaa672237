//! The configuration file: where it is, what it says, and editing it without losing a comment.

mod edit;
mod keys;
mod parse;
mod values;

use std::env;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::toml_file::TextFile;
use crate::trust::Keyring;
pub use edit::{Addition, Editor};
pub use keys::keys_from;
pub use values::{database_name, mirror, on_or_off, seconds, size, without_credentials};

const MAX_FILE: u64 = 1 << 20;

/// What the file leaves out is `None` or empty.
#[derive(Debug, Default)]
pub struct Config {
    pub cache_size: Option<u64>,
    pub timeout: Option<Duration>,
    pub fetch_ahead: Option<bool>,
    /// In the file's order.
    pub databases: Vec<Database>,
}

/// One `[database.NAME]` table.
#[derive(Debug, Default)]
pub struct Database {
    pub name: String,
    pub mirrors: Vec<String>,
    pub channel: Option<String>,
    pub database_keys: Keyring,
    pub package_keys: Keyring,
}

impl Config {
    /// Reads the file that the user named, or else the usual one if it exists.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        let Some(path) = named.map(PathBuf::from).or_else(usual_path) else {
            return Ok(Self::default());
        };
        let config = match TextFile::read(&path, MAX_FILE) {
            Err(error) if is_missing(&error) && named.is_none() => Ok(Self::default()),
            file => file.and_then(|file| parse::parse(&file.text, directory_of(&path))),
        };
        config.with_context(|| path.display().to_string())
    }
}

/// The default configuration file. `None` for a user without a home directory.
pub fn usual_path() -> Option<PathBuf> {
    let directory = match env::var_os("XDG_CONFIG_HOME").map(PathBuf::from) {
        // What root trusts must not depend on an environment that `sudo` passed along.
        _ if rustix::process::geteuid().is_root() => "/etc".into(),
        Some(directory) if directory.is_absolute() => directory,
        _ => env::home_dir()?.join(".config"),
    };
    Some(directory.join("apkg/config.toml"))
}

fn directory_of(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

fn is_missing(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(io::Error::kind);
    matches!(kind, Some(ErrorKind::NotFound | ErrorKind::NotADirectory))
}
