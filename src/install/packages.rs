//! Finds the record and the files of a package in a generation.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Installer;
use super::generation::Key;
use super::profile::COMMAND_FOLDERS;
use crate::database::Package;
use crate::format::apdb::Record;
use crate::references::{Contents, Place, root_of};
use crate::trust::Digest;
use crate::wait::Wait;

impl Installer {
    /// The package's folders of commands, where programs expect them.
    pub fn command_folders(&self, key: &Key, record: &Record) -> Result<Vec<PathBuf>> {
        let mut folders = Vec::new();
        for folder in COMMAND_FOLDERS {
            if self.contains_path(key, record, folder)? {
                folders.push(root_of(&key.database, &key.name).join(folder));
            }
        }
        Ok(folders)
    }

    pub(super) fn open(&self, key: &Key, record: &Record) -> Result<Arc<Package>> {
        Ok(self
            .required_database(&key.database)?
            .package(record, Wait::Yes)?)
    }

    /// An installed package's record. The catalog's copy is preferred, because the package's file
    /// may have been moved or signed again since.
    pub(super) fn record(&self, key: &Key, id: &Digest) -> Result<Record> {
        let listed = self
            .database(&key.database)
            .map(|database| database.catalog.by_id(id));
        match listed.transpose()?.flatten() {
            Some(entry) if entry.record.name == key.name => Ok(entry.record),
            _ => Ok(self.state_dir.package(id)?.record),
        }
    }

    /// Whether the package has `path`. A symlink that points out of the package counts as present.
    pub(super) fn contains_path(&self, key: &Key, record: &Record, path: &str) -> Result<bool> {
        let package = self.open(key, record)?;
        let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
        let place = contents
            .locate(path.as_ref())
            .with_context(|| key.name.clone())?;
        Ok(!matches!(place, Place::Missing))
    }
}
