//! Finds the record and the files of a package in a generation.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Installer;
use super::generation::{Generation, Key};
use super::profile::{COMMAND_FOLDERS, Exports};
use crate::database::{OtherVersions, Package};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::references::{
    Contents, ListedPaths, Need, Place, Reach, References, System, Via, root_of,
};
use crate::text::acts_on_terminal;
use crate::trust::Digest;
use crate::wait::Wait;

impl Installer {
    /// The package's folders of commands, where programs expect them.
    pub fn command_folders(&self, key: &Key, record: &Record) -> Result<Vec<PathBuf>> {
        let listed = ListedPaths::of(key.database.as_str(), record);
        let mut folders = Vec::new();
        for folder in COMMAND_FOLDERS {
            if listed.contains(folder.as_ref())
                || self.contains_path(key, record, folder.as_ref())?
            {
                folders.push(root_of(&key.database, &key.name).join(folder));
            }
        }
        Ok(folders)
    }

    /// What the package refers to: from its metadata, from an earlier scan, or from a new one.
    ///
    /// With `every_path`, a record that was abridged is not used.
    pub fn references(&self, key: &Key, record: &Record, every_path: bool) -> Result<References> {
        let metadata = Metadata::parse(&record.metadata);
        let recorded = References::from_metadata(&metadata, &key.database);
        let known = (recorded.filter(|references| !(every_path && references.abridged)))
            .or_else(|| self.state_dir.references(&record.id))
            .filter(|references| references.database == key.database);
        if let Some(references) = known {
            return Ok(references);
        }
        let package = self.open(key, record)?;
        let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
        let references = References::scan(&contents, &metadata.libraries());
        let references = references.with_context(|| key.name.clone())?;
        if let Err(error) = self.state_dir.save_references(&record.id, &references) {
            log::info!("{error:#}");
        }
        Ok(references)
    }

    /// The names of the package's commands. Opens its image only if the metadata lists none.
    pub fn commands(&self, key: &Key, record: &Record, metadata: &Metadata) -> Result<Vec<String>> {
        let mut commands = Vec::from_iter(metadata.commands().into_iter().map(String::from));
        if commands.is_empty() {
            let package = self.open(key, record)?;
            let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
            commands = Exports::of(&contents)
                .with_context(|| key.name.clone())?
                .commands();
        }
        // A lock must be able to hold them as the names of files.
        commands.retain(|name| {
            !matches!(&**name, "." | "..") && name.len() <= 255 && !name.contains(acts_on_terminal)
        });
        Ok(commands)
    }

    /// The bytes that a download would add to the disk, and how many of them it would copy from
    /// other versions. To tell, it can fetch the package's tables and its block index.
    pub(super) fn preview_download(
        &self,
        key: &Key,
        record: &Record,
        is_cached: bool,
    ) -> Result<(u64, u64)> {
        if !is_cached && !OtherVersions::exist(self.required_database(&key.database)?, record) {
            return Ok((record.size, 0));
        }
        let package = self.open(key, record)?;
        let reusable = package.reusable_bytes();
        Ok((package.missing_bytes(), reusable))
    }

    /// Checks the record's signature, and opens the image.
    pub fn open(&self, key: &Key, record: &Record) -> Result<Arc<Package>> {
        Ok(self
            .required_database(&key.database)?
            .package(record, Wait::Yes)?)
    }

    /// An installed package's record. The catalog's copy is preferred, because the package's file
    /// may have been moved or signed again since.
    pub fn record(&self, key: &Key, id: &Digest) -> Result<Record> {
        let listed = self
            .database(&key.database)
            .map(|database| database.catalog.by_id(id));
        match listed.transpose()?.flatten() {
            Some(entry) if entry.record.name == key.name => Ok(entry.record),
            _ => Ok(self.state_dir.package(id)?.record),
        }
    }

    /// Whether the package has `path`. A symlink that points out of the package counts as present.
    pub(super) fn contains_path(&self, key: &Key, record: &Record, path: &Path) -> Result<bool> {
        let package = self.open(key, record)?;
        let contents = Contents::new(package.image(Wait::Yes), &key.database, &key.name);
        let place = contents.locate(path).with_context(|| key.name.clone())?;
        Ok(!matches!(place, Place::Missing))
    }
}

/// Whether a member of `generation` loads a library that on this machine only the packages'
/// `ld.so.cache` lists.
pub fn needs_ld_cache(generation: &Generation, key: &Key, references: &References) -> bool {
    let is_loaded_by_others = generation.users(key).next().is_some();
    let edges = || {
        generation
            .member(key)
            .into_iter()
            .flat_map(|member| &member.uses)
    };
    let system = System::default();
    references.needs.keys().any(|need| {
        let Need::Library(library) = need else {
            return false;
        };
        let via = Via::Library(library.name.to_string_lossy().into_owned());
        let own = library.own_copy.as_ref().map(|copy| copy.reach);
        (is_loaded_by_others || !library.for_other_programs)
            && (own == Some(Reach::Cache) || edges().any(|edge| edge.via == via))
            && !system.has_library(library)
    })
}
