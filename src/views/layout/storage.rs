//! The contents of a backup's files, which an ebakup storage keeps in files named by their hashes.

use std::fmt::Display;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};

use crate::format::detect::open_regular;
use crate::tree::{Result, TreeError, Wait};
use crate::trust::Digest;
use crate::views::node::{Content, clamped_slice};

const CHUNK_SIZE: u64 = 128 << 10;

/// A storage's `content` directory.
pub struct Storage(PathBuf);

/// One file's content in a storage. No byte is returned before all of it has matched its hash.
pub struct StoredContent {
    /// `None` without a storage.
    path: Option<PathBuf>,
    digest: Option<Digest>,
    size: u64,
    checked: Mutex<Option<Arc<VerifiedFile>>>,
}

/// A file that has matched its hash. The hash of each chunk shows if it changes afterwards.
struct VerifiedFile {
    file: File,
    hasher: RandomState,
    chunk_hashes: Vec<u64>,
}

impl Storage {
    /// The storage that a backup at `STORAGE/db/YEAR/NAME` lies in.
    pub fn containing(backup: &Path) -> Option<Self> {
        let db = backup
            .ancestors()
            .skip(1)
            .take(2)
            .find(|place| place.ends_with("db"))?;
        Some(Self(db.with_file_name("content")))
    }

    fn path_of(&self, cid: &[u8]) -> Option<PathBuf> {
        let ([first, second], rest) = cid.split_first_chunk()?;
        Some(
            self.0
                .join(format!("{first:02x}/{second:02x}/{}", hex::encode(rest))),
        )
    }
}

impl StoredContent {
    pub fn new(storage: Option<&Storage>, cid: &[u8], size: u64) -> Self {
        Self {
            path: storage.and_then(|storage| storage.path_of(cid)),
            digest: cid.first_chunk().copied().map(Digest),
            size,
            checked: Mutex::default(),
        }
    }

    fn error(&self, problem: impl Display) -> TreeError {
        TreeError::Unavailable(match &self.path {
            Some(path) => format!("{}: {problem}", path.display()),
            None => problem.to_string(),
        })
    }

    fn open(&self) -> Result<File> {
        let path = self.path.as_ref().ok_or_else(|| {
            self.error("a backup's contents can be read only where it lies in its storage")
        })?;
        let file = open_regular(path).map_err(|error| self.error(error))?;
        if file.metadata().map_err(|error| self.error(error))?.len() != self.size {
            return Err(self.error("its size is not the one that the backup records"));
        }
        Ok(file)
    }

    fn read_chunk(&self, file: &File, number: u64, chunk: &mut Vec<u8>) -> Result<()> {
        let start = number * CHUNK_SIZE;
        chunk.resize(CHUNK_SIZE.min(self.size - start) as usize, 0);
        file.read_exact_at(chunk, start)
            .map_err(|error| self.error(error))
    }

    fn verified_file(&self) -> Result<Arc<VerifiedFile>> {
        let mut checked = self.checked.lock();
        if let Some(checked) = &*checked {
            return Ok(checked.clone());
        }
        let (file, hasher) = (self.open()?, RandomState::new());
        let (mut whole, mut chunk, mut chunk_hashes) = (Sha256::new(), Vec::new(), Vec::new());
        for number in 0..self.size.div_ceil(CHUNK_SIZE) {
            self.read_chunk(&file, number, &mut chunk)?;
            whole.update(&chunk);
            chunk_hashes.push(hasher.hash_one(&chunk));
        }
        if Some(whole.into()) != self.digest {
            return Err(self.error("it does not match its checksum"));
        }
        let fresh = VerifiedFile {
            file,
            hasher,
            chunk_hashes,
        };
        Ok(checked.insert(Arc::new(fresh)).clone())
    }

    fn read_checked(&self, offset: u64, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let checked = self.verified_file()?;
        let end = self.size.min(offset.saturating_add(len as u64));
        let mut chunk = Vec::new();
        let mut position = offset;
        while position < end {
            let number = position / CHUNK_SIZE;
            self.read_chunk(&checked.file, number, &mut chunk)?;
            if checked.chunk_hashes.get(number as usize) != Some(&checked.hasher.hash_one(&chunk)) {
                return Err(self.error("it changed after it was checked"));
            }
            let part = clamped_slice(&chunk, position % CHUNK_SIZE, (end - position) as usize);
            out.extend(part);
            position += part.len() as u64;
        }
        Ok(())
    }
}

/// A storage is often on a slow or remote disk, so it is read only with [`Wait::Yes`].
impl Content for StoredContent {
    fn size(&self, _: Wait) -> Result<u64> {
        Ok(self.size)
    }

    fn check(&self, wait: Wait) -> Result<()> {
        match (self.size, wait) {
            (0, _) => Ok(()),
            (_, Wait::No) => Err(TreeError::WouldBlock),
            (_, Wait::Yes) => self.open().map(drop),
        }
    }

    fn read(&self, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()> {
        match (self.size, wait) {
            (0, _) => Ok(()),
            (_, Wait::No) => Err(TreeError::WouldBlock),
            // After a failure the file is opened anew, as it may have been repaired.
            (_, Wait::Yes) => {
                (self.read_checked(offset, len, out)).inspect_err(|_| *self.checked.lock() = None)
            }
        }
    }
}
