//! The cache's files: `ID/hashes` is a package's hash table, and `ID/N` a segment of its image.
//!
//! Segments are sparse files of about 1 MiB, so that eviction can take part of a package.

use std::fs::{self, DirEntry, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{Advice, SeekFrom, fadvise, seek};

use crate::trust::Digest;

/// Keeps the process far below the usual limit of 1,024 descriptors.
const OPEN_FILES: usize = 64;
const HASHES: &str = "hashes";

/// One file of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    pub id: Digest,
    /// `None` is the hash table.
    pub segment: Option<u32>,
}

/// What a listing of the cache says about one file.
pub struct PartInfo {
    pub part: Part,
    pub len: u64,
    pub allocated: u64,
    /// When it was last opened or written.
    pub used: SystemTime,
}

/// The cache directory.
pub struct Disk {
    root: PathBuf,
    /// For reading only: a write must not land in a file that another process has removed.
    open: quick_cache::sync::Cache<Part, Arc<File>>,
}

impl Disk {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            open: quick_cache::sync::Cache::new(OPEN_FILES),
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    fn directory(&self, id: Digest) -> PathBuf {
        self.root.join(id.to_string())
    }

    fn path(&self, part: Part) -> PathBuf {
        let name = part
            .segment
            .map_or(HASHES.to_owned(), |segment| segment.to_string());
        self.directory(part.id).join(name)
    }

    fn reader(&self, part: Part) -> io::Result<Arc<File>> {
        self.open.get_or_insert_with(&part, || {
            let file = File::open(self.path(part))?;
            // Eviction goes by this time after a restart. A failure only worsens its order.
            let _ = file.set_modified(SystemTime::now());
            Ok(Arc::new(file))
        })
    }

    /// Makes the next read open the file anew, in case it was removed or replaced.
    pub fn close(&self, part: Part) {
        self.open.remove(&part);
    }

    /// The bytes in this place, not yet checked. `None` on any error: they are then downloaded.
    pub fn read(&self, part: Part, offset: u64, len: usize) -> Option<Vec<u8>> {
        let file = self.reader(part).ok()?;
        let mut bytes = Vec::with_capacity(len);
        let read = rustix::io::pread(&file, rustix::buffer::spare_capacity(&mut bytes), offset);
        bytes.truncate(len);
        (read.is_ok() && bytes.len() == len).then_some(bytes)
    }

    /// Whether something was written at `offset`: a cheap guess, good enough to plan downloads.
    pub fn seems_written(&self, part: Part, offset: u64) -> bool {
        self.reader(part)
            .is_ok_and(|file| seek(&file, SeekFrom::Data(offset)) == Ok(offset))
    }

    pub fn exists(&self, part: Part) -> bool {
        self.path(part).exists()
    }

    pub fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let open = || {
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.path(part))
        };
        let file = open()
            .or_else(|_| fs::create_dir_all(self.directory(part.id)).and_then(|()| open()))?;
        file.write_all_at(bytes, offset)
    }

    /// Begins to write a part out, so that `sync` will find little to do.
    pub fn start_sync(&self, part: Part) {
        // This advice starts write-back, and leaves the pages that are dirty now in memory.
        if let Ok(file) = self.reader(part) {
            let _ = fadvise(&file, 0, None, Advice::DontNeed);
        }
    }

    pub fn sync(&self, part: Part) -> io::Result<()> {
        File::open(self.path(part))?.sync_data()
    }

    /// Makes the names of a package's files durable.
    pub fn sync_names(&self, id: Digest) -> io::Result<()> {
        File::open(self.directory(id))?.sync_all()?;
        File::open(&self.root)?.sync_all()
    }

    /// Removes a part, and its package's directory with the last of them.
    pub fn remove(&self, part: Part) -> io::Result<()> {
        let removed = fs::remove_file(self.path(part));
        self.close(part);
        let _ = fs::remove_dir(self.directory(part.id));
        removed.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// The packages that have a directory in the cache.
    pub fn packages(&self) -> io::Result<Vec<Digest>> {
        let entries = list(&self.root)?.into_iter();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        Ok(ids.collect())
    }

    /// The files of one package.
    pub fn parts(&self, id: Digest) -> io::Result<Vec<PartInfo>> {
        let info = |entry: DirEntry| {
            let segment = match entry.file_name().to_str()? {
                HASHES => None,
                number => Some(number.parse().ok()?),
            };
            let described = entry.metadata().and_then(|metadata| {
                Ok(PartInfo {
                    part: Part { id, segment },
                    len: metadata.len(),
                    allocated: metadata.blocks() * 512,
                    used: metadata.modified()?,
                })
            });
            match described {
                // Another process has just evicted it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                described => Some(described.map_err(|error| cannot_read(&entry.path(), &error))),
            }
        };
        list(&self.directory(id))?
            .into_iter()
            .filter_map(info)
            .collect()
    }
}

/// A directory's entries. One that does not exist has none.
fn list(directory: &Path) -> io::Result<Vec<DirEntry>> {
    match fs::read_dir(directory).and_then(Iterator::collect) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.map_err(|error| cannot_read(directory, &error)),
    }
}

/// The same error, naming the path.
pub fn cannot_read(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot read {}: {error}", path.display()),
    )
}
