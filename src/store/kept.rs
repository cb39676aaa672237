//! The file `kept`: the ids of the installed packages, one on each line. Through it, the processes
//! that share a cache tell each other what must not be evicted.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::disk::cannot_read;
use crate::atomic;
use crate::trust::Digest;

pub struct KeptFile {
    path: PathBuf,
    /// The file's inode and time of change when it was last read.
    stamp: Option<(u64, i64, i64)>,
}

impl KeptFile {
    pub fn new(cache: &Path) -> Self {
        Self {
            path: cache.join("kept"),
            stamp: None,
        }
    }

    /// The ids, if the file exists and has changed since the last call.
    pub fn read_if_changed(&mut self) -> io::Result<Option<HashSet<Digest>>> {
        let mut read = || {
            let file = fs::metadata(&self.path)?;
            let stamp = Some((file.ino(), file.mtime(), file.mtime_nsec()));
            if stamp == self.stamp {
                return Ok(None);
            }
            let text = fs::read_to_string(&self.path)?;
            let ids: Result<_, _> = text.lines().map(str::parse).collect();
            let ids = ids.map_err(|_| io::Error::other("it is not a list of package ids"))?;
            self.stamp = stamp;
            Ok::<_, io::Error>(Some(ids))
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => result.map_err(|error| cannot_read(&self.path, &error)),
        }
    }

    /// A failure is only logged: a user who may not write here cannot evict either.
    pub fn write(&self, ids: &HashSet<Digest>) {
        let text: String = ids.iter().map(|id| format!("{id}\n")).collect();
        let made = self.path.parent().map_or(Ok(()), fs::create_dir_all);
        if let Err(error) = made.and_then(|()| atomic::write(&self.path, text.as_bytes())) {
            log::debug!("cannot write {}: {error}", self.path.display());
        }
    }
}
