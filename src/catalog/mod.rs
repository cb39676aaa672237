//! What a database offers, kept in SQLite: packages, pins, inode ranges and the resolution of names.
//!
//! Threads and processes share one file, and readers never wait for an update.

mod channels;
mod checks;
mod columns;
mod entries;
mod file;
mod import;
mod inodes;
mod installed;
mod ledger;
mod resolve;
mod retired;
mod search;
mod select;
#[cfg(test)]
mod tests;
mod update;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use rusqlite::{OptionalExtension, Transaction};

pub use channels::DEFAULT_CHANNEL;
pub use checks::MirrorCheck;
pub use import::Changes;
pub use installed::InstalledSet;
pub use resolve::Resolved;
pub use search::Match;
pub use select::Selection;
pub use update::{LATEST_COPY, MAX_LATEST_COPY, read_token};

use crate::error::{ErrorKind, Failure};
use crate::name::Platform;
use crate::trust::{Keyring, PublicKey};
use file::CatalogFile;
use ledger::Ledger;

type Result<T, E = CatalogError> = std::result::Result<T, E>;

/// Why a catalog could not be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("{}: a newer release of apkg wrote it; upgrade apkg, or pass another --data", .0.display())]
    Newer(PathBuf),
    /// The catalog is now empty, and the same call can be made again.
    #[error("{}: it was destroyed and is being rebuilt; try again", .0.display())]
    Rebuilt(PathBuf),
    #[error("{}: {cause}", path.display())]
    Disk { path: PathBuf, cause: io::Error },
    #[error("{0}")]
    Damaged(String),
    /// The database file that was being imported is invalid.
    #[error("{0}")]
    Input(String),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}

impl From<CatalogError> for Failure {
    fn from(error: CatalogError) -> Self {
        match error {
            CatalogError::Damaged(_) | CatalogError::Input(_) => {
                Self::new(ErrorKind::Damaged, error)
            }
            _ => Self::other(error),
        }
    }
}

impl CatalogError {
    fn disk(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Disk {
            path: path.to_owned(),
            cause,
        }
    }
}

/// The stored catalog of one platform.
#[derive(Clone, Debug)]
pub struct State {
    /// Empty while the repository has published nothing.
    pub version: String,
    pub packages: u64,
}

impl State {
    /// When the version was published.
    pub fn created(&self) -> Option<jiff::Timestamp> {
        let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", &self.version).ok()?;
        jiff::tz::Offset::UTC.to_timestamp(time).ok()
    }
}

type RebuildHook = Box<dyn Fn(&Catalog) + Send + Sync>;

/// One database's packages and pins, for every platform that has been fetched.
pub struct Catalog {
    name: String,
    directory: PathBuf,
    /// A stored catalog that none of these keys signed counts as absent.
    keys: Keyring,
    file: CatalogFile,
    /// A copy of the ledger's `next_inode`, in case the directory is deleted while it is mounted.
    next_inode: AtomicU64,
    /// The warnings already given about pins and channels.
    warnings_given: Mutex<HashSet<String>>,
    on_rebuild: OnceLock<RebuildHook>,
}

impl Catalog {
    /// Opens the catalog of the database `name` in `directory`, and creates both if need be.
    pub fn open(directory: &Path, name: &str, keys: &Keyring) -> Result<Self> {
        let next_inode = Ledger::load(directory)?.next_inode;
        let file = CatalogFile::new(directory);
        file.create_if_needed()?;
        Ok(Self {
            name: name.to_owned(),
            directory: directory.to_owned(),
            keys: keys.clone(),
            file,
            next_inode: next_inode.into(),
            warnings_given: Mutex::default(),
            on_rebuild: OnceLock::new(),
        })
    }

    /// Refuses a directory that a newer release wrote, and changes nothing.
    pub fn check_version(directory: &Path) -> Result<()> {
        Ledger::load(directory)?;
        CatalogFile::new(directory).check_version()
    }

    /// Copies the catalog into the new folder `directory`, where it can be opened and updated apart.
    pub fn copy_to(&self, directory: &Path) -> Result<()> {
        std::fs::create_dir_all(directory).map_err(CatalogError::disk(directory))?;
        self.file.copy_to(directory)?;
        Ledger::load(&self.directory)?.save(directory)
    }

    /// Sets what restores the installed packages when the file is destroyed while it is open.
    pub fn on_rebuild(&self, hook: impl Fn(&Self) + Send + Sync + 'static) {
        self.on_rebuild.get_or_init(|| Box::new(hook));
    }

    /// `None` means that this platform's catalog has to be fetched.
    pub fn state(&self, platform: Platform) -> Result<Option<State>> {
        self.read(|db| self.state_in(db, platform))
    }

    /// The key that signed the stored catalog, if it is not among the trusted ones.
    pub fn untrusted_signer(&self, platform: Platform) -> Result<Option<PublicKey>> {
        let signer = self.read(|db| signer(db, platform))?;
        Ok(signer.filter(|key| !self.keys.0.contains(key)))
    }

    /// The platforms that have been fetched, also those whose catalog was destroyed since.
    pub fn platforms(&self) -> Result<Vec<Platform>> {
        let mut platforms = Ledger::load(&self.directory)?.releases;
        platforms.retain(|_, release| self.keys.0.contains(&release.signer));
        let mut platforms: Vec<_> = platforms.into_keys().collect();
        self.read(|db| {
            let mut stored = db.prepare_cached("SELECT platform FROM platforms")?;
            for platform in stored.query_map([], |row| row.get(0))? {
                let platform = platform?;
                if self.state_in(db, platform)?.is_some() {
                    platforms.push(platform);
                }
            }
            Ok(())
        })?;
        platforms.sort();
        platforms.dedup();
        Ok(platforms)
    }

    /// Differs after any change, by any process, to what names mean. Costs one small query.
    pub fn revision(&self) -> Result<u64> {
        self.read(|db| {
            let mut query = db.prepare_cached("SELECT revision FROM counters")?;
            Ok(query.query_row([], |row| columns::unsigned(row, 0))?)
        })
    }

    /// Reads the whole file, and sets it aside if it is damaged.
    pub fn check(&self) -> Result<()> {
        self.read(|db| {
            let result: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            match result.as_str() {
                "ok" => Ok(()),
                _ => Err(CatalogError::Damaged(result)),
            }
        })
    }

    fn state_in(&self, db: &Transaction<'_>, platform: Platform) -> Result<Option<State>> {
        let mut query = db
            .prepare_cached("SELECT signer, version, packages FROM platforms WHERE platform = ?")?;
        let found = query.query_row([platform], |row| {
            let state = State {
                version: row.get(1)?,
                packages: columns::unsigned(row, 2)?,
            };
            let signer: Option<PublicKey> = row.get(0)?;
            Ok(signer
                .is_none_or(|key| self.keys.0.contains(&key))
                .then_some(state))
        });
        Ok(found.optional()?.flatten())
    }

    /// Whether what is published for the platform may be shown.
    fn trusted(&self, db: &Transaction<'_>, platform: Platform) -> Result<bool> {
        Ok(signer(db, platform)?.is_some_and(|key| self.keys.0.contains(&key)))
    }

    fn read<T>(&self, query: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.file
            .read(query)
            .inspect_err(|e| self.run_rebuild_hook(e))
    }

    fn write<T>(&self, change: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.file
            .write(change)
            .inspect_err(|e| self.run_rebuild_hook(e))
    }

    fn run_rebuild_hook(&self, error: &CatalogError) {
        if let (CatalogError::Rebuilt(_), Some(hook)) = (error, self.on_rebuild.get()) {
            hook(self);
        }
    }
}

fn signer(db: &Transaction<'_>, platform: Platform) -> Result<Option<PublicKey>> {
    let mut query = db.prepare_cached("SELECT signer FROM platforms WHERE platform = ?")?;
    let signer = query.query_row([platform], |row| row.get(0));
    Ok(signer.optional()?.flatten())
}

fn change_revision(db: &Transaction<'_>) -> Result<()> {
    db.execute("UPDATE counters SET revision = random()", [])?;
    Ok(())
}
