//! The cache's files: `ID/hashes` is a package's hash table, and `ID/N` a segment of its image.
//!
//! Segments are sparse files of about 1 MiB, so that eviction can take part of a package.

use std::fs::{self, File};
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

pub struct Listed {
    pub part: Part,
    pub len: u64,
    pub allocated: u64,
    pub used: SystemTime,
}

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
            // The time carries the order of eviction over a restart. Without it only that suffers.
            let _ = file.set_modified(SystemTime::now());
            Ok(Arc::new(file))
        })
    }

    /// Makes the next read open the file anew, in case it was removed or replaced.
    pub fn close(&self, part: Part) {
        self.open.remove(&part);
    }

    /// The bytes in this place, not yet checked. Whatever keeps them from being read, they are absent.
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

    pub fn packages(&self) -> Vec<Digest> {
        let entries = fs::read_dir(&self.root).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect()
    }

    pub fn parts(&self, id: Digest) -> impl Iterator<Item = Listed> {
        let entries = fs::read_dir(self.directory(id))
            .into_iter()
            .flatten()
            .flatten();
        entries.filter_map(move |entry| {
            let segment = match entry.file_name().to_str()? {
                HASHES => None,
                number => Some(number.parse().ok()?),
            };
            let metadata = entry.metadata().ok()?;
            Some(Listed {
                part: Part { id, segment },
                len: metadata.len(),
                allocated: metadata.blocks() * 512,
                used: metadata.modified().ok()?,
            })
        })
    }
}
