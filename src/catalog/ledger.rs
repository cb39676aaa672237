//! `ledger.json`: the inode numbers used and the newest catalog versions seen. It is a separate
//! file, so that neither is reused or rolled back after a damaged catalog is rebuilt.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{CatalogError, Result};
use crate::atomic;
use crate::name::Platform;
use crate::trust::PublicKey;

const FORMAT: u32 = 1;

/// Written only inside a write transaction, and before its commit, so it is never older than
/// the catalog.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    format: u32,
    pub next_inode: u64,
    pub releases: BTreeMap<Platform, Release>,
}

/// The newest catalog seen for one platform.
#[derive(Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    pub signer: PublicKey,
}

impl Ledger {
    /// A missing or damaged ledger is an empty one: the catalog holds the same facts.
    pub fn load(directory: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let bytes = match fs::read(path(directory)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.map_err(CatalogError::disk(&path(directory)))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { format }) if format > FORMAT => {
                Err(CatalogError::Newer(path(directory)))
            }
            _ => Ok(serde_json::from_slice(&bytes).unwrap_or_default()),
        }
    }

    pub fn save(mut self, directory: &Path) -> Result<()> {
        self.format = FORMAT;
        let path = path(directory);
        serde_json::to_vec(&self)
            .map_err(From::from)
            .and_then(|bytes| atomic::write(&path, &bytes))
            .map_err(CatalogError::disk(&path))
    }
}

fn path(directory: &Path) -> PathBuf {
    directory.join("ledger.json")
}
