//! `ld.so.cache`: every package's libraries in one file, the newest package winning.
//!
//! Its inode number is made from its content's hash, so a change is a new inode and no state has to
//! be written for it. Recent contents are also kept on disk, for programs that have them open.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;

use crate::atomic;
use crate::database::Database;
use crate::format::ldso;
use crate::name::Platform;
use crate::tree::{Ino, Result, TreeError, Wait};
use crate::trust::Digest;

pub const NAME: &str = "ld.so.cache";

/// The first inode number for this file: far above those that the catalog gives to packages.
const FIRST_INODE: Ino = 1 << 56;

/// How many versions of the file are kept. The loader has one open only for a moment.
const MAX_SAVED_VERSIONS: usize = 16;

/// One version of the file, and its inode number.
type Content = (Ino, Arc<Vec<u8>>);

pub struct LdCache {
    database: Arc<Database>,
    /// With the catalog's revision that it was merged from.
    latest: Mutex<Option<(u64, Content)>>,
    merging: Mutex<()>,
}

fn ino_of(bytes: &[u8]) -> Ino {
    let hash = Digest::of(bytes).0;
    hash.iter()
        .take(7)
        .fold(1, |ino, &byte| ino << 8 | Ino::from(byte))
}

impl LdCache {
    pub fn new(database: Arc<Database>) -> Self {
        Self {
            database,
            latest: Mutex::default(),
            merging: Mutex::default(),
        }
    }

    pub fn owns(ino: Ino) -> bool {
        ino >= FIRST_INODE
    }

    pub fn current(&self, wait: Wait) -> Result<Content> {
        self.database.ensure(Platform::host(), wait)?;
        let _merging = (wait == Wait::Yes).then(|| self.merging.lock());
        let revision = self.database.catalog.revision()?;
        match (&*self.latest.lock(), wait) {
            (Some((merged, content)), _) if *merged == revision => return Ok(content.clone()),
            (_, Wait::No) => return Err(TreeError::WouldBlock),
            (_, Wait::Yes) => {}
        }
        let bytes = self.merge()?;
        let content = (ino_of(&bytes), Arc::new(bytes));
        if let Err(error) = self.save(&content) {
            log::warn!(
                "cannot keep a copy of {NAME} in {}: {error}",
                self.folder().display()
            );
        }
        *self.latest.lock() = Some((revision, content.clone()));
        Ok(content)
    }

    pub fn content(&self, ino: Ino) -> Result<Arc<Vec<u8>>> {
        if let Some((_, (latest, bytes))) = &*self.latest.lock()
            && *latest == ino
        {
            return Ok(bytes.clone());
        }
        let saved = fs::read(self.folder().join(ino.to_string())).ok();
        saved
            .filter(|bytes| ino_of(bytes) == ino)
            .map(Arc::new)
            .ok_or(TreeError::Stale)
    }

    fn merge(&self) -> Result<Vec<u8>> {
        let (mut entries, mut taken) = (Vec::new(), HashSet::new());
        // The packages come in order of precedence.
        self.database
            .catalog
            .ld_so_caches(Platform::host(), |package, cache| {
                let warn = |error: &_| log::warn!("{package}: ignoring its {NAME}: {error}");
                let libraries = ldso::parse(cache).inspect_err(warn).unwrap_or_default();
                entries.extend(libraries.into_iter().filter(|entry| {
                    taken.insert((
                        entry.name.clone(),
                        entry.abi,
                        entry.hwcap,
                        entry.hwcaps.clone(),
                    ))
                }));
            })?;
        Ok(ldso::write(entries))
    }

    fn folder(&self) -> PathBuf {
        self.database.directory.join(NAME)
    }

    fn save(&self, (ino, bytes): &Content) -> io::Result<()> {
        fs::create_dir_all(self.folder())?;
        atomic::write(&self.folder().join(ino.to_string()), bytes)?;
        let mut saved: Vec<_> = fs::read_dir(self.folder())?.flatten().collect();
        saved.sort_by_cached_key(|file| file.metadata().and_then(|file| file.modified()).ok());
        saved
            .iter()
            .rev()
            .skip(MAX_SAVED_VERSIONS)
            .try_for_each(|file| fs::remove_file(file.path()))
    }
}
