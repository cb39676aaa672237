//! What a daemon or a lone command works with, once flags, variables and the config file are merged.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::trust::Keyring;

/// The database that is meant when none is named, and that packages expect at `/pkg/main`.
pub const DEFAULT_DATABASE: &str = "main";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The absolute path of the directory that holds the catalogs, the cache and the control socket.
    pub data: PathBuf,
    /// The first is the one that commands mean when `--db` is not given.
    pub databases: Vec<DatabaseSettings>,
    /// The most bytes that packages which are not installed may take on disk.
    pub cache_size: u64,
    /// How long one request waits on a silent network, retries included.
    pub timeout: Duration,
    /// Whether the blocks that readers are likely to need are fetched while the link has room.
    #[serde(default = "fetch_ahead_by_default")]
    pub fetch_ahead: bool,
}

pub fn fetch_ahead_by_default() -> bool {
    true
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatabaseSettings {
    pub name: String,
    /// URLs or absolute directories, in order of preference. A URL can hold credentials.
    pub mirrors: Vec<String>,
    pub channel: String,
    pub database_keys: Keyring,
    pub package_keys: Keyring,
}

#[derive(Debug, thiserror::Error)]
#[error("there is no home directory; set HOME, or name the directory")]
pub struct NoHome;

/// Where the databases are mounted when no other directory is named.
pub fn default_base() -> Result<PathBuf, NoHome> {
    match rustix::process::geteuid().is_root() {
        true => Ok("/pkg".into()),
        false => Ok(home()?.join("pkg")),
    }
}

pub fn home() -> Result<PathBuf, NoHome> {
    let home = std::env::home_dir().and_then(|home| std::path::absolute(home).ok());
    home.ok_or(NoHome)
}
