//! Answers the resolver's questions from the catalogs, as the mount would answer a program.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Closure, Mode};
use crate::catalog::Catalog;
use crate::format::apdb::Record;
use crate::format::ldso;
use crate::install::generation::Key;
use crate::install::lookup::{record_of, try_find};
use crate::name::{FullName, Platform};
use crate::references::{CacheEntry, Library, ListedPaths, Packages};

/// The packages that `user` can refer to.
pub struct Providers<'c, 'a, 'r> {
    closure: &'c mut Closure<'a, 'r>,
    user: &'c Key,
}

impl<'c, 'a, 'r> Providers<'c, 'a, 'r> {
    pub fn new(closure: &'c mut Closure<'a, 'r>, user: &'c Key) -> Self {
        Self { closure, user }
    }
}

impl Packages for Providers<'_, '_, '_> {
    type Package = (Key, Record);

    fn named(&mut self, database: &str, name: &str) -> Result<Vec<Self::Package>> {
        Ok(self.closure.target(database, name)?.into_iter().collect())
    }

    fn with_library(&mut self, library: &Library) -> Result<Vec<CacheEntry<Self::Package>>> {
        let Self { closure, user } = self;
        let platform = user.name.platform();
        let cache = match closure
            .merged_caches
            .entry((user.database.clone(), platform))
        {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(free) => {
                let catalog = &closure.installer.required_database(&user.database)?.catalog;
                free.insert(MergedCache::of(catalog, platform, closure.mode)?)
            }
        };
        let Some((name, path)) = cache.0.get(&(library.name.clone(), library.abi)).cloned() else {
            return Ok(Vec::new());
        };
        let provider = closure.target(&user.database, name.as_str())?;
        Ok(Vec::from_iter(
            provider.map(|it| CacheEntry::new(it, &name, &path)),
        ))
    }

    /// Prefers a package that is in the closure already, and else follows the channel's pins.
    fn with_command(&mut self, command: &str) -> Result<Vec<Self::Package>> {
        let (closure, database) = (&mut *self.closure, &self.user.database);
        let catalog = &closure.installer.required_database(database)?.catalog;
        // A script for a specific platform runs that platform's interpreter.
        let platform =
            Some(self.user.name.platform()).filter(|it| it.os() != "any" && it.arch() != "any");
        let providers = catalog.which(platform.unwrap_or(Platform::host()), command)?;
        let present = providers.iter().rfind(|&name| {
            let key = Key {
                database: database.clone(),
                name: name.clone(),
            };
            closure.added.contains_key(&key) || closure.generation.member(&key).is_some()
        });
        let chosen = match (present, providers.last()) {
            (Some(present), _) => present.clone(),
            (None, Some(last)) => {
                let prefix = format!("{}.{}", last.stem(), last.platform());
                let prefix = if last.platform() == Platform::host() {
                    last.stem()
                } else {
                    &prefix
                };
                (closure.target(database, prefix)?.map(|(key, _)| key.name))
                    .filter(|pinned| providers.contains(pinned))
                    .unwrap_or(last.clone())
            }
            (None, None) => return Ok(Vec::new()),
        };
        Ok(Vec::from_iter(closure.target(database, chosen.as_str())?))
    }

    fn lists(&mut self, (key, record): &Self::Package, path: &Path) -> bool {
        let listed = self.closure.listed_paths.entry(record.id);
        (listed.or_insert_with(|| ListedPaths::of(&key.database, record))).contains(path)
    }

    fn contains(&mut self, (key, record): &Self::Package, path: &Path) -> Result<bool> {
        self.closure.installer.contains_path(key, record, path)
    }
}

impl Closure<'_, '_> {
    /// The package that a full name or a prefix leads to.
    fn target(&mut self, database: &str, name: &str) -> Result<Option<(Key, Record)>> {
        let asked = (database.to_owned(), name.to_owned());
        if let Some(known) = self.names.get(&asked) {
            return Ok(known.clone());
        }
        let mut found = None;
        if let Some(source) = self.installer.database(database)
            && !self.held_back.contains_key(&asked)
            && let Some(resolved) = try_find(source, name, self.mode, self.reporter)?
        {
            let record = record_of(source, &resolved)?;
            let key = Key {
                database: database.to_owned(),
                name: resolved.name,
            };
            found = Some((key.clone(), self.added.get(&key).cloned().unwrap_or(record)));
        }
        if found.is_none() {
            found = self.earlier_target(database, name)?;
        }
        self.names.insert(asked, found.clone());
        Ok(found)
    }

    /// The package that a name led to in the earlier generation.
    pub(super) fn earlier_target(
        &self,
        database: &str,
        name: &str,
    ) -> Result<Option<(Key, Record)>> {
        let member = self
            .earlier
            .and_then(|earlier| earlier.target_of(database, name));
        member
            .map(|old| Ok((old.key.clone(), self.installer.record(&old.key, &old.id)?)))
            .transpose()
    }
}

/// For each library's name and ABI, the package whose `ld.so.cache` entry wins, and the entry's path.
pub struct MergedCache(HashMap<(OsString, u32), (FullName, PathBuf)>);

impl MergedCache {
    fn of(catalog: &Catalog, platform: Platform, mode: Mode) -> Result<Self> {
        let mut winners = HashMap::new();
        let add = |package: FullName, cache: &[u8]| {
            for entry in ldso::parse(cache).unwrap_or_default() {
                let winner = winners.entry((entry.name, entry.abi));
                winner.or_insert_with(|| (package.clone(), entry.path));
            }
        };
        match mode {
            Mode::Mounted => catalog.ld_so_caches(platform, add)?,
            Mode::Offered => catalog.offered_ld_so_caches(platform, add)?,
        }
        Ok(Self(winners))
    }
}
