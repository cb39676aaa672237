//! Which packages a name or a reference can mean to a mirror's clients, in any channel.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;

use crate::format::apdb::{Pin, Record};
use crate::format::ldso;
use crate::format::metadata::Metadata;
use crate::name::{Platform, collation_key};
use crate::publish::decisions::pin_matches;
use crate::publish::repository::Listing;
use crate::references::{Need, PackagePath};

/// All that the origin offers.
pub struct Offer<'a> {
    database: &'a str,
    platforms: BTreeMap<Platform, Shelf<'a>>,
}

/// One platform's packages, by collation key.
struct Shelf<'a> {
    records: BTreeMap<Vec<u8>, &'a Record>,
    pins: &'a [Pin],
    providers: OnceCell<Providers<'a>>,
}

/// The newest package with each library and each command.
#[derive(Default)]
struct Providers<'a> {
    libraries: HashMap<(OsString, u32), &'a Record>,
    commands: HashMap<String, &'a Record>,
}

impl<'a> Offer<'a> {
    pub fn new(database: &'a str, listed: &'a BTreeMap<Platform, Listing>) -> Self {
        let shelf = |listed: &'a Listing| Shelf {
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
            .map(|(&platform, listed)| (platform, shelf(listed)))
            .collect();
        Self {
            database,
            platforms,
        }
    }

    /// Every version with this prefix, on every platform unless the prefix ends in one.
    pub fn named(&self, name: &str) -> Vec<&'a Record> {
        let (prefix, shelves) = self.shelves(name, None);
        let on = |shelf: &Shelf<'a>| match shelf.exactly(name) {
            Some(record) => vec![record],
            None => shelf.below(prefix).collect(),
        };
        shelves.flat_map(on).collect()
    }

    /// The error is a package's name that nothing here has. Libraries and commands can also be
    /// the system's, so they are never missed.
    pub fn providers(&self, need: &Need, user: Platform) -> Result<Vec<&'a Record>, String> {
        // A package for any platform is used from all of them.
        let user = Some(user).filter(|user| user.os() != "any" && user.arch() != "any");
        let (_, own) = self.shelves("", user);
        Ok(match need {
            Need::Package(PackagePath { database, name, .. }) => {
                let (prefix, shelves) = self.shelves(name, user);
                let found: Vec<_> = shelves
                    .flat_map(|shelf| shelf.targets(name, prefix))
                    .collect();
                if found.is_empty() || database != self.database {
                    return Err(format!("/pkg/{database}/{name}"));
                }
                found
            }
            Need::Library { name, flags, .. } => {
                let key = (name.clone(), *flags);
                own.filter_map(|shelf| shelf.providers().libraries.get(&key).copied())
                    .collect()
            }
            Need::Command(command) => own.flat_map(|shelf| shelf.with_command(command)).collect(),
            Need::System(_) | Need::Missing(_) => Vec::new(),
        })
    }

    /// A name less its platform, and where it is looked up.
    fn shelves<'n>(
        &self,
        name: &'n str,
        default: Option<Platform>,
    ) -> (&'n str, impl Iterator<Item = &Shelf<'a>>) {
        let (prefix, only) = Platform::split_suffix(name)
            .map_or((name, default), |(prefix, platform)| {
                (prefix, Some(platform))
            });
        let shelves = self
            .platforms
            .iter()
            .filter(move |&(&platform, _)| only.is_none_or(|only| only == platform));
        (prefix, shelves.map(|(_, shelf)| shelf))
    }
}

impl<'a> Shelf<'a> {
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
                let libraries = metadata
                    .ld_so_cache
                    .and_then(|cache| ldso::parse(&cache).ok());
                newest.libraries.extend(
                    libraries
                        .into_iter()
                        .flatten()
                        .map(|entry| ((entry.name, entry.flags), record)),
                );
            }
            newest
        })
    }
}
