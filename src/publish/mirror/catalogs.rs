//! Which packages a name or a reference can mean to a mirror's clients, in any channel.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::format::apdb::{Pin, Record};
use crate::format::metadata::Metadata;
use crate::name::{Platform, Selector, collation_key};
use crate::publish::decisions::pin_matches;
use crate::publish::repository::Listing;
use crate::references::{CacheEntry, Library, ListedPaths, Packages};

/// All that the origin offers.
pub struct OriginCatalogs<'a> {
    database: &'a str,
    platforms: BTreeMap<Platform, PlatformCatalog<'a>>,
}

/// One platform's packages, by collation key.
struct PlatformCatalog<'a> {
    records: BTreeMap<Vec<u8>, &'a Record>,
    pins: &'a [Pin],
    providers: OnceCell<Providers<'a>>,
}

/// The newest package with each library and each command.
#[derive(Default)]
struct Providers<'a> {
    libraries: HashMap<(OsString, u32), (&'a Record, PathBuf)>,
    commands: HashMap<String, &'a Record>,
}

impl<'a> OriginCatalogs<'a> {
    pub fn new(database: &'a str, listed: &'a BTreeMap<Platform, Listing>) -> Self {
        let catalog = |listed: &'a Listing| PlatformCatalog {
            records: listed
                .records
                .iter()
                .map(|record| (collation_key(record.name.as_str()), record))
                .collect(),
            pins: &listed.pins,
            providers: OnceCell::new(),
        };
        let platforms = listed
            .iter()
            .map(|(&platform, listed)| (platform, catalog(listed)))
            .collect();
        Self {
            database,
            platforms,
        }
    }

    /// Every version with this prefix or short name, on every platform unless it ends in one.
    pub fn named(&self, name: &str) -> Vec<&'a Record> {
        let (prefix, catalogs) = self.catalogs(name, None);
        let selector = Selector::parse(name);
        let on = |catalog: &PlatformCatalog<'a>| match catalog.exactly(name) {
            Some(record) => vec![record],
            None if selector.is_short() || name.contains('@') => {
                let all = catalog.records.values().copied();
                all.filter(|record| {
                    selector.matches(&record.name) || record.name.has_prefix(prefix)
                })
                .collect()
            }
            None => catalog.below(prefix).collect(),
        };
        catalogs.flat_map(on).collect()
    }

    /// The packages that a package for `platform` can refer to.
    pub fn for_user(&self, platform: Platform) -> OfferedPackages<'_, 'a> {
        // A package for any platform is used from all of them.
        let is_specific = |it: &Platform| it.os() != "any" && it.arch() != "any";
        OfferedPackages {
            origin: self,
            platform: Some(platform).filter(is_specific),
        }
    }

    /// A name without its platform, and the catalogs in which it is looked up.
    fn catalogs<'n>(
        &self,
        name: &'n str,
        default: Option<Platform>,
    ) -> (&'n str, impl Iterator<Item = &PlatformCatalog<'a>>) {
        let (prefix, only) = Platform::split_suffix(name)
            .map_or((name, default), |(prefix, platform)| {
                (prefix, Some(platform))
            });
        let catalogs = self
            .platforms
            .iter()
            .filter(move |&(&platform, _)| only.is_none_or(|only| only == platform));
        (prefix, catalogs.map(|(_, catalog)| catalog))
    }
}

/// What references can lead to from one platform, or from all of them.
pub struct OfferedPackages<'o, 'a> {
    origin: &'o OriginCatalogs<'a>,
    platform: Option<Platform>,
}

impl<'a> Packages for OfferedPackages<'_, 'a> {
    type Package = &'a Record;

    fn named(&mut self, database: &str, name: &str) -> Result<Vec<&'a Record>> {
        let (prefix, catalogs) = self.origin.catalogs(name, self.platform);
        let catalogs = catalogs.filter(|_| database == self.origin.database);
        Ok(catalogs.flat_map(|it| it.targets(name, prefix)).collect())
    }

    fn with_library(&mut self, library: &Library) -> Result<Vec<CacheEntry<&'a Record>>> {
        let key = (library.name.clone(), library.abi);
        let (_, catalogs) = self.origin.catalogs("", self.platform);
        let entries = catalogs.filter_map(|it| it.providers().libraries.get(&key));
        let entries = entries.map(|(record, path)| CacheEntry::new(*record, &record.name, path));
        Ok(entries.collect())
    }

    fn with_command(&mut self, command: &str) -> Result<Vec<&'a Record>> {
        let (_, catalogs) = self.origin.catalogs("", self.platform);
        Ok(catalogs.flat_map(|it| it.with_command(command)).collect())
    }

    fn lists(&mut self, package: &&'a Record, path: &Path) -> bool {
        ListedPaths::of(self.origin.database, package).contains(path)
    }

    /// The package may not be fetched yet. With "no", the search goes on, and the mirror gets
    /// every package that a client could need.
    fn contains(&mut self, _: &&'a Record, _: &Path) -> Result<bool> {
        Ok(false)
    }
}

impl<'a> PlatformCatalog<'a> {
    fn exactly(&self, name: &str) -> Option<&'a Record> {
        self.records.get(&collation_key(name)).copied()
    }

    /// Oldest first.
    fn below(&self, prefix: &str) -> impl DoubleEndedIterator<Item = &'a Record> {
        // The slash is the character after the dot.
        let range = collation_key(&format!("{prefix}."))..collation_key(&format!("{prefix}/"));
        self.records.range(range).map(|(_, &record)| record)
    }

    /// What a name resolves to: without a pin, and in each channel that pins it.
    fn targets(&self, name: &str, prefix: &str) -> Vec<&'a Record> {
        if let Some(record) = self.exactly(name) {
            return vec![record];
        }
        let pins = self.pins.iter().filter(|pin| pin.prefix == prefix);
        let pinned = pins.filter_map(|pin| {
            self.below(prefix)
                .rfind(|record| pin_matches(pin, &record.name))
        });
        pinned.chain(self.below(prefix).next_back()).collect()
    }

    /// The newest package with a command, and the versions of it that channels pin.
    fn with_command(&self, command: &str) -> Vec<&'a Record> {
        let Some(&newest) = self.providers().commands.get(command) else {
            return Vec::new();
        };
        let stem = newest.name.stem();
        [self.targets(stem, stem), vec![newest]].concat()
    }

    fn providers(&self) -> &Providers<'a> {
        self.providers.get_or_init(|| {
            let mut newest = Providers::default();
            for &record in self.records.values() {
                let metadata = Metadata::parse(&record.metadata);
                let commands = metadata.commands().into_iter();
                newest
                    .commands
                    .extend(commands.map(|command| (command.to_owned(), record)));
                let libraries = metadata.libraries().into_iter().rev();
                let libraries = libraries.map(|it| ((it.name, it.abi), (record, it.path)));
                newest.libraries.extend(libraries);
            }
            newest
        })
    }
}
