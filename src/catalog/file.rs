//! The SQLite file: creating it, pooling connections, and replacing it when it is damaged.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction, TransactionBehavior};
use rustix::io::Errno;

use super::{CatalogError, Result};

const NAME: &str = "catalog.sqlite";
const SCHEMA_VERSION: i64 = 1;
const MAX_IDLE_READERS: usize = 4;
const READER_CACHE_KIB: i64 = 512;
/// Holds the indexes that an import of 100,000 packages fills in no particular order.
const WRITER_CACHE_KIB: i64 = 10 << 10;
/// How long a writer waits for another, such as an import on a slow machine.
const BUSY_LIMIT: Duration = Duration::from_secs(120);

/// The SQLite file's path, and a pool of idle connections to it.
pub struct CatalogFile {
    path: PathBuf,
    idle: Mutex<Vec<OpenConnection>>,
}

struct OpenConnection {
    connection: Connection,
    /// The file's inode number, which changes when the file is replaced.
    inode: u64,
}

impl CatalogFile {
    pub fn new(directory: &Path) -> Self {
        Self {
            path: directory.join(NAME),
            idle: Mutex::default(),
        }
    }

    /// Refuses a file from a newer release without changing it. Other errors are left to `create_if_needed`.
    pub fn check_version(&self) -> Result<()> {
        match self.connect(READER_CACHE_KIB) {
            Err(error @ CatalogError::Newer(_)) => return Err(error),
            Ok(opened) => self.idle.lock().push(opened),
            Err(_) => {}
        }
        Ok(())
    }

    /// Makes the file if it is missing or destroyed, and tells whether that was so.
    pub fn create_if_needed(&self) -> Result<bool> {
        let inode = self.inode()?;
        match self.reader() {
            Ok(opened) => self.return_to_pool(opened),
            Err(error) if inode.is_none() || is_damage(&error) => {
                self.replace(inode, &error)?;
                return Ok(true);
            }
            Err(error) => return Err(self.with_path(error)),
        }
        Ok(false)
    }

    /// Runs `query` on one consistent state, whatever a writer does meanwhile.
    pub fn read<T>(&self, query: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.rebuilding_on_damage(|| {
            let mut opened = self.reader()?;
            let answer = query(&opened.connection.transaction()?)?;
            self.return_to_pool(opened);
            Ok(answer)
        })
    }

    /// Runs `change` as one transaction.
    pub fn write<T>(&self, change: impl FnOnce(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.rebuilding_on_damage(|| {
            let mut connection = self.connect(WRITER_CACHE_KIB)?.connection;
            connection.pragma_update(None, "synchronous", "NORMAL")?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let answer = change(&transaction)?;
            transaction.commit()?;
            // An import leaves a log as large as the catalog. If this fails, the next one tries.
            connection.busy_timeout(Duration::from_millis(200))?;
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
            Ok(answer)
        })
    }

    /// Writes a consistent copy of the file into `directory`.
    pub fn copy_to(&self, directory: &Path) -> Result<()> {
        let copy = directory.join(NAME);
        self.rebuilding_on_damage(|| {
            let path = copy.as_os_str().as_encoded_bytes();
            self.reader()?
                .connection
                .execute("VACUUM INTO CAST(? AS TEXT)", [path])?;
            Ok(())
        })
    }

    /// Runs `work`. If the file proves missing or damaged, replaces it with an empty one.
    fn rebuilding_on_damage<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let inode = self.inode()?;
        work().or_else(|error| {
            if inode.is_some() && !is_damage(&error) {
                return Err(self.with_path(error));
            }
            self.replace(inode, &error)?;
            Err(CatalogError::Rebuilt(self.path.clone()))
        })
    }

    /// Turns an SQLite error into one that names the file.
    fn with_path(&self, error: CatalogError) -> CatalogError {
        let CatalogError::Sqlite(cause) = error else {
            return error;
        };
        // SQLite reports a full disk in several ways, of which most do not say so.
        let is_io = matches!(
            cause.sqlite_error_code(),
            Some(ErrorCode::SystemIoFailure | ErrorCode::CannotOpen | ErrorCode::DiskFull)
        );
        let is_full = rustix::fs::statvfs(self.directory()).is_ok_and(|disk| disk.f_bavail == 0);
        CatalogError::disk(&self.path)(match is_io && is_full {
            true => Errno::NOSPC.into(),
            false => io::Error::other(cause),
        })
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("."))
    }

    /// `None` if there is no file.
    fn inode(&self) -> Result<Option<u64>> {
        match fs::metadata(&self.path) {
            Ok(file) => Ok(Some(file.ino())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(CatalogError::disk(&self.path)(error)),
        }
    }

    fn reader(&self) -> Result<OpenConnection> {
        let inode = self.inode()?;
        let mut idle = self.idle.lock();
        idle.retain(|opened| Some(opened.inode) == inode);
        let reused = idle.pop();
        drop(idle);
        reused.map_or_else(|| self.connect(READER_CACHE_KIB), Ok)
    }

    fn return_to_pool(&self, opened: OpenConnection) {
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_READERS {
            idle.push(opened);
        }
    }

    fn connect(&self, cache_kib: i64) -> Result<OpenConnection> {
        let file = fs::metadata(&self.path).map_err(CatalogError::disk(&self.path))?;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&self.path, flags)?;
        connection.busy_timeout(BUSY_LIMIT)?;
        match connection.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))? {
            SCHEMA_VERSION => {}
            ..SCHEMA_VERSION => return Err(CatalogError::Damaged("it has no schema".into())),
            _ => return Err(CatalogError::Newer(self.path.clone())),
        }
        // The log and its index then stay, so that the catalog also opens on a full disk.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.pragma_update(None, "cache_size", -cache_kib)?;
        connection.set_prepared_statement_cache_capacity(32);
        Ok(OpenConnection {
            connection,
            inode: file.ino(),
        })
    }

    /// Puts an empty catalog in the place of the file `seen`, unless someone else just did.
    fn replace(&self, seen: Option<u64>, cause: &CatalogError) -> Result<()> {
        let disk = CatalogError::disk(&self.path);
        let directory = self.directory();
        fs::create_dir_all(directory).map_err(CatalogError::disk(directory))?;
        let lock = File::open(directory).map_err(&disk)?;
        lock.lock().map_err(&disk)?;
        if self.inode()? != seen {
            return Ok(());
        }
        self.idle.lock().clear();

        let fresh = self.path.with_extension("new");
        for leftover in ["new", "new-journal", "new-wal", "new-shm"] {
            remove_if_exists(&self.path.with_extension(leftover)).map_err(&disk)?;
        }
        create(&fresh).map_err(|error| self.with_path(error.into()))?;
        File::open(&fresh)
            .and_then(|file| file.sync_all())
            .map_err(&disk)?;
        if seen.is_some() {
            let aside = self.path.with_extension("damaged");
            fs::rename(&self.path, &aside).map_err(&disk)?;
            log::warn!(
                "the catalog is destroyed ({cause}); it is set aside as {} and rebuilt",
                aside.display()
            );
        }
        for companion in ["sqlite-wal", "sqlite-shm"] {
            remove_if_exists(&self.path.with_extension(companion)).map_err(&disk)?;
        }
        fs::rename(&fresh, &self.path).map_err(&disk)
    }
}

fn create(path: &Path) -> rusqlite::Result<()> {
    let connection = Connection::open(path)?;
    connection.pragma_update(None, "synchronous", "OFF")?;
    connection.execute_batch(include_str!("schema.sql"))?;
    connection.pragma_update(None, "user_version", SCHEMA_VERSION)?;
    connection.pragma_update(None, "journal_mode", "WAL")?;
    connection.close().map_err(|(_, error)| error)
}

fn remove_if_exists(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

fn is_damage(error: &CatalogError) -> bool {
    use rusqlite::Error::*;
    match error {
        CatalogError::Damaged(_) => true,
        CatalogError::Sqlite(SqliteFailure(failure, message)) => {
            let lost_table = message
                .as_ref()
                .is_some_and(|m| m.starts_with("no such table"));
            lost_table
                || matches!(
                    failure.code,
                    ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase
                )
        }
        CatalogError::Sqlite(error) => matches!(
            error,
            FromSqlConversionFailure(..) | InvalidColumnType(..) | Utf8Error(..)
        ),
        _ => false,
    }
}
