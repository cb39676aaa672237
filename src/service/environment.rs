//! What it takes to run some packages: their commands, their variables, and all that they need.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::format::apdb::Record;
use crate::format::ldso;
use crate::format::metadata::Metadata;
use crate::install::{self, Closure, Edge, Generation, Key, Mode, Reporter};
use crate::name::FullName;
use crate::references::{Need, Via};
use crate::trust::Digest;

const CACHED_ENVIRONMENTS: usize = 16;

/// Some packages and all that they need, wherever their files are going to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Environment {
    /// The database that appears as `/pkg/main` if none has that name.
    pub database: String,
    /// What the names resolved to.
    pub packages: Vec<FullName>,
    /// Under `/pkg`: the named packages' commands, then those that their scripts ask `env` for.
    pub path: Vec<PathBuf>,
    /// An `ld.so.cache` with the libraries of the named packages and of all that they need.
    /// Empty if they have none.
    #[serde(with = "hex_text")]
    pub ld_so_cache: Vec<u8>,
    /// In order of precedence. A daemon of the first release sends none.
    #[serde(default)]
    pub members: Vec<EnvironmentMember>,
    /// Why the mount would give a program other packages than these.
    #[serde(default)]
    pub differs_on_mount: Option<String>,
}

/// One package of an [`Environment`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EnvironmentMember {
    pub key: Key,
    pub id: Digest,
    pub uses: BTreeSet<Edge>,
    /// As in its metadata. Empty unless its commands are on `PATH`.
    pub variables: Vec<(String, String)>,
    /// Its commands on `PATH`, if it refers to a file that this machine lacks, such as an interpreter.
    pub commands_that_may_not_start: Vec<String>,
    /// It names a path below `/pkg`.
    pub names_pkg: bool,
    /// It loads a library that only the packages' `ld.so.cache` lists.
    pub needs_ld_cache: bool,
    /// Its programs' loader is another package's, and reads the mount's own `ld.so.cache`.
    pub has_packaged_loader: bool,
}

impl EnvironmentMember {
    /// The names on the mount through which it reaches other packages, and where each should lead.
    pub fn names_used(&self) -> impl Iterator<Item = (&str, &Key)> {
        self.uses
            .iter()
            .filter_map(|Edge { target, via }| match via {
                Via::Name(name) => Some((name.as_str(), target)),
                // In the mount's cache, the newest version of a library wins.
                Via::Library(_)
                    if self.has_packaged_loader && target.name.platform().arch() != "any" =>
                {
                    Some((target.name.stem(), target))
                }
                _ => None,
            })
    }
}

#[derive(PartialEq)]
struct CacheKey {
    database: Option<String>,
    names: Vec<String>,
    catalog_revisions: Vec<u64>,
}

/// The last environments, since scripts run the same packages over and over.
#[derive(Default)]
pub struct EnvironmentCache(Mutex<VecDeque<(CacheKey, Environment)>>);

impl Service {
    /// With no `names`, that of the installed packages.
    pub(super) fn environment(
        &self,
        db: Option<&str>,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Environment> {
        let revisions = self
            .databases
            .iter()
            .map(|database| database.catalog.revision());
        let key = CacheKey {
            database: db.map(String::from),
            names: names.to_vec(),
            catalog_revisions: revisions.collect::<Result<_, _>>()?,
        };
        let cache = &self.environments.0;
        if let Some((_, cached)) = cache.lock().iter().find(|(other, _)| *other == key) {
            return Ok(cached.clone());
        }
        let environment = self.resolve_environment(db, names, reporter)?;
        let mut cache = cache.lock();
        cache.push_front((key, environment.clone()));
        cache.truncate(CACHED_ENVIRONMENTS);
        Ok(environment)
    }

    fn resolve_environment(
        &self,
        db: Option<&str>,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Environment> {
        let (_, installed) = self.installer.current()?;
        let chosen = self.database(db)?;
        let mut asked: Vec<_> = names.iter().map(|name| (chosen, name)).collect();
        if names.is_empty() {
            let is_chosen = |key: &Key| db.is_none_or(|db| key.database == db);
            let wanted = installed
                .wanted
                .iter()
                .filter(|wanted| is_chosen(&wanted.key));
            asked.extend(wanted.filter_map(|wanted| {
                let database = self.database(Some(&wanted.key.database)).ok()?;
                Some((database, &wanted.asked))
            }));
        }
        let mut records = Vec::new();
        for (database, name) in asked {
            let found = install::select_for_use(database, &installed, name, reporter)?;
            let record = install::record_of(database, &found)?;
            records.push((&database.settings.name, record));
        }
        let mut closure = Closure::new(&self.installer, installed, Mode::Mounted, reporter);
        closure.checks_paths = false;
        let add = |(database, record): (&String, _)| closure.add(database, record);
        let named = Vec::from_iter(records.into_iter().map(add));
        closure.complete()?;
        self.environment_of(
            &chosen.settings.name,
            &named,
            &closure.generation,
            &closure.records,
        )
    }

    /// `records` are the `named` packages and all that they need. `generation` has their edges.
    pub(super) fn environment_of(
        &self,
        database: &str,
        named: &[Key],
        generation: &Generation,
        records: &[(Key, Record)],
    ) -> Result<Environment> {
        let edges = |key| {
            generation
                .member(key)
                .into_iter()
                .flat_map(|member| &member.uses)
        };
        let targets = |has_kind: fn(&Via) -> bool| -> BTreeSet<&Key> {
            let all = records.iter().flat_map(|(key, _)| edges(key));
            all.filter(|edge| has_kind(&edge.via))
                .map(|edge| &edge.target)
                .collect()
        };
        let interpreters = targets(|via| matches!(via, Via::Command(_)));
        let linked = targets(|via| matches!(via, Via::Library(_)));

        // What was named wins, and then what wins in the mount's own cache.
        let mut ordered = Vec::from_iter(records);
        ordered.sort_by_cached_key(|(key, _)| {
            let position = named.iter().position(|named| named == key);
            (
                position.unwrap_or(usize::MAX),
                !linked.contains(key),
                Reverse(key),
            )
        });
        let (mut path, mut libraries, mut members) = (Vec::new(), Vec::new(), Vec::new());
        for (key, record) in ordered {
            let metadata = Metadata::parse(&record.metadata);
            let references = self.installer.references(key, record, false)?;
            let mut member = EnvironmentMember {
                key: key.clone(),
                id: record.id,
                uses: edges(key).cloned().collect(),
                variables: Vec::new(),
                commands_that_may_not_start: Vec::new(),
                names_pkg: references.names_pkg,
                needs_ld_cache: install::needs_ld_cache(generation, key, &references),
                has_packaged_loader: references.needs.keys().any(is_packaged_loader),
            };
            if named.contains(key) || interpreters.contains(key) {
                path.extend(self.installer.command_folders(key, record)?);
                member.variables.clone_from(&metadata.env);
                if references.needs.keys().any(|need| is_absent(need, &member)) {
                    member.commands_that_may_not_start =
                        self.installer.commands(key, record, &metadata)?;
                }
            }
            libraries.extend(metadata.libraries());
            members.push(member);
        }
        Ok(Environment {
            database: database.to_owned(),
            packages: named.iter().map(|key| key.name.clone()).collect(),
            path,
            ld_so_cache: match libraries.is_empty() {
                true => Vec::new(),
                false => ldso::write(libraries),
            },
            members,
            differs_on_mount: None,
        })
    }
}

fn is_packaged_loader(need: &Need) -> bool {
    let Need::Package(file) = need else {
        return false;
    };
    file.path
        .file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"))
}

/// Whether `need` is a file that is known to be missing, without opening any package.
fn is_absent(need: &Need, member: &EnvironmentMember) -> bool {
    match need {
        Need::System(path) => !path.exists(),
        Need::Dangling(_) => true,
        Need::Package(path) => !member
            .uses
            .iter()
            .any(|edge| edge.via == Via::Name(path.name.clone())),
        Need::Library(_) | Need::Command(_) => false,
    }
}

mod hex_text {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&hex::encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        hex::decode(String::deserialize(input)?).map_err(de::Error::custom)
    }
}
