//! The data directory as a whole, and the version of its layout.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use crate::atomic;
use crate::catalog::Catalog;
use crate::database::Database;
use crate::install::Installer;
use crate::mounts;

const FORMAT: u64 = 1;
const FORMAT_FILE: &str = "format";

/// Refuses a directory of which a newer release wrote any part. Changes nothing.
pub fn check_version(data: &Path) -> Result<()> {
    let format = fs::read_to_string(data.join(FORMAT_FILE)).unwrap_or_default();
    if format
        .trim()
        .parse()
        .is_ok_and(|format: u64| format > FORMAT)
    {
        bail!(
            "{}: a newer release of apkg wrote it; upgrade apkg, or pass another --data",
            data.display()
        );
    }
    for database in fs::read_dir(data.join("db"))
        .into_iter()
        .flatten()
        .flatten()
    {
        Catalog::check_version(&database.path())?;
    }
    Installer::check_version(data)
}

pub fn prepare(data: &Path) -> Result<()> {
    check_version(data)?;
    let format = data.join(FORMAT_FILE);
    if format.exists() {
        return Ok(());
    }
    fs::create_dir_all(data)
        .and_then(|()| atomic::write(&format, format!("{FORMAT}\n").as_bytes()))
        .map_err(|error| anyhow::anyhow!("{error}; pass a --data that you may write to"))
        .with_context(|| format!("cannot make the data directory {}", data.display()))
}

/// If the directory was deleted under a mount, a kernel still holds its inode numbers, and would
/// show their old content for whatever got them next.
pub fn keep_inodes_apart(data: &Path, databases: &[Arc<Database>]) -> Result<()> {
    let catalogs = databases.iter().map(|database| &database.catalog);
    for catalog in catalogs.filter(|catalog| catalog.has_no_ledger()) {
        if mounts::is_mounted_anywhere(data) {
            catalog.avoid_forgotten_inodes()?;
        }
    }
    Ok(())
}
