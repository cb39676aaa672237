//! The data directory as a whole, and the version of its layout.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, Result, bail};

use crate::atomic;
use crate::catalog::Catalog;
use crate::data_dir;
use crate::database::Database;
use crate::install::Installer;
use crate::mounts;

const FORMAT: u64 = 1;
const FORMAT_FILE: &str = "format";

/// Refuses a directory of which a newer release wrote any part. Changes nothing.
pub fn check_version(data: &Path) -> Result<()> {
    let format_file = data.join(FORMAT_FILE);
    let format = unless_absent(fs::read(&format_file), &format_file)?.unwrap_or_default();
    let format = String::from_utf8_lossy(&format).trim().parse();
    if format.is_ok_and(|format: u64| format > FORMAT) {
        bail!(
            "{}: a newer release of apkg wrote it; upgrade apkg, or pass another --data",
            data.display()
        );
    }
    let databases = data.join("db");
    let listed = fs::read_dir(&databases).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    for database in unless_absent(listed, &databases)?.unwrap_or_default() {
        Catalog::check_version(&database.path())?;
    }
    Installer::check_version(data)
}

/// `None` if there is nothing at `path`. Any other error names it.
fn unless_absent<T>(read: io::Result<T>, path: &Path) -> Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match read {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        read => read
            .map(Some)
            .with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Checks the directory's version, and makes the directory if there is none.
pub fn prepare(data: &Path) -> Result<()> {
    check_version(data)?;
    data_dir::warn_if_shared_between_hosts(data);
    let format = data.join(FORMAT_FILE);
    if format.exists() {
        return Ok(());
    }
    fs::create_dir_all(data)
        .and_then(|()| atomic::write(&format, format!("{FORMAT}\n").as_bytes()))
        .map_err(|error| anyhow::anyhow!("{error}; pass a --data that you may write to"))
        .with_context(|| format!("cannot make the data directory {}", data.display()))
}

/// Skips inode numbers that a mount of a deleted data directory may still use. The kernel would
/// show their cached content for whatever package got those numbers next.
pub fn avoid_inodes_in_use(data: &Path, databases: &[Arc<Database>]) -> Result<()> {
    let catalogs = databases.iter().map(|database| &database.catalog);
    for catalog in catalogs.filter(|catalog| catalog.has_no_ledger()) {
        if mounts::is_mounted_anywhere(data) {
            catalog.avoid_forgotten_inodes()?;
        }
    }
    Ok(())
}
