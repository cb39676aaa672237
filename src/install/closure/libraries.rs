//! Who provides a library: a package, through the merged `ld.so.cache`, or this machine.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::Mode;
use crate::catalog::Catalog;
use crate::format::ldso;
use crate::name::{FullName, Platform};

/// Where a loader looks when its cache does not know a library.
const SYSTEM_FOLDERS: [&str; 4] = ["/lib", "/usr/lib", "/lib64", "/usr/lib64"];

/// For each library's name and ABI, the package whose entry wins, and the entry's path.
#[derive(Default)]
pub struct Libraries(HashMap<(OsString, u32), (FullName, PathBuf)>);

impl Libraries {
    pub fn of(catalog: &Catalog, platform: Platform, mode: Mode) -> Result<Self> {
        let mut winners = HashMap::new();
        let add = |package: FullName, cache: &[u8]| {
            for entry in ldso::parse(cache).unwrap_or_default() {
                let winner = winners.entry((entry.name, entry.flags));
                winner.or_insert_with(|| (package.clone(), entry.path));
            }
        };
        match mode {
            Mode::Mounted => catalog.ld_so_caches(platform, add)?,
            Mode::Offered => catalog.offered_ld_so_caches(platform, add)?,
        }
        Ok(Self(winners))
    }

    pub fn provider(&self, name: &str, flags: u32) -> Option<&(FullName, PathBuf)> {
        self.0.get(&(name.into(), flags))
    }
}

/// The libraries of this machine, on which packages that were built for it rely.
pub struct SystemLibraries(Vec<ldso::Entry>);

impl SystemLibraries {
    pub fn read() -> Self {
        let cache = fs::read("/etc/ld.so.cache").unwrap_or_default();
        Self(ldso::parse(&cache).unwrap_or_default())
    }

    pub fn has(&self, name: &str, flags: u32, run_path: &[String]) -> bool {
        let mut folders = run_path.iter().map(String::as_str).chain(SYSTEM_FOLDERS);
        self.0
            .iter()
            .any(|entry| entry.name == name && entry.flags == flags)
            || folders.any(|folder| Path::new(folder).join(name).exists())
    }
}
