//! The two facts that must outlive a destroyed catalog: which inodes are spent, and how new the
//! catalogs were.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{CatalogError, Result};
use crate::atomic;
use crate::name::Platform;
use crate::trust::PublicKey;

const FORMAT: u32 = 1;

/// Written only inside a write transaction, and before its commit, so it is never behind.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    format: u32,
    pub next_inode: u64,
    pub releases: BTreeMap<Platform, Release>,
}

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
        let bytes = fs::read(path(directory)).unwrap_or_default();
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
