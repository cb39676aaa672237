//! What `run` must set up for some packages: their commands, and the libraries of all they need.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::format::ldso;
use crate::format::metadata::Metadata;
use crate::install::{self, Closure, Key, Mode, Reporter};
use crate::name::FullName;
use crate::references::Via;

const REMEMBERED: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Environment {
    pub database: String,
    /// What the names resolved to.
    pub packages: Vec<FullName>,
    /// Under `/pkg`: the named packages' commands, then those that their scripts ask `env` for.
    pub path: Vec<PathBuf>,
    /// An `ld.so.cache` with the libraries of the named packages and of all that they need.
    /// Empty if they have none.
    #[serde(with = "hex_text")]
    pub ld_so_cache: Vec<u8>,
}

/// The database that was named, the packages' names, and every catalog's revision.
type Question = (Option<String>, Vec<String>, Vec<u64>);

/// The last answers, since scripts run the same packages over and over.
#[derive(Default)]
pub struct Recent(Mutex<VecDeque<(Question, Environment)>>);

impl Service {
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
        let question = (
            db.map(String::from),
            names.to_vec(),
            revisions.collect::<Result<_, _>>()?,
        );
        let recent = &self.environments.0;
        if let Some((_, known)) = recent.lock().iter().find(|(asked, _)| *asked == question) {
            return Ok(known.clone());
        }
        let environment = self.work_out(db, names, reporter)?;
        let mut recent = recent.lock();
        recent.push_front((question, environment.clone()));
        recent.truncate(REMEMBERED);
        Ok(environment)
    }

    fn work_out(
        &self,
        db: Option<&str>,
        names: &[String],
        reporter: &mut Reporter<'_>,
    ) -> Result<Environment> {
        let (_, installed) = self.installer.current()?;
        let chosen = self.database(db)?;
        let mut asked: Vec<_> = names.iter().map(|name| (chosen, name)).collect();
        if names.is_empty() {
            let meant = |key: &Key| db.is_none_or(|db| key.database == db);
            let wanted = installed.wanted.iter().filter(|wanted| meant(&wanted.key));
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
        let named: Vec<Key> = records
            .into_iter()
            .map(|(database, record)| closure.add(database, record))
            .collect();
        closure.complete()?;

        let reached = |is_meant: fn(&Via) -> bool| -> BTreeSet<&Key> {
            let members =
                (closure.records.iter()).filter_map(|(key, _)| closure.generation.member(key));
            let edges = members
                .flat_map(|member| &member.uses)
                .filter(|edge| is_meant(&edge.via));
            edges.map(|edge| &edge.target).collect()
        };
        let commands = reached(|via| matches!(via, Via::Command(_)));
        let linked = reached(|via| matches!(via, Via::Library(_)));

        // What was named wins, and then what wins in the mount's own cache.
        let mut packages: Vec<_> = closure.records.iter().collect();
        packages.sort_by_cached_key(|(key, _)| {
            let place = named.iter().position(|named| named == key);
            (
                place.unwrap_or(usize::MAX),
                !linked.contains(key),
                Reverse(key),
            )
        });
        let (mut path, mut libraries) = (Vec::new(), Vec::new());
        for (key, record) in packages {
            if named.contains(key) || commands.contains(key) {
                path.extend(self.installer.command_folders(key, record)?);
            }
            libraries.extend(Metadata::parse(&record.metadata).libraries());
        }
        Ok(Environment {
            database: chosen.settings.name.clone(),
            packages: named.into_iter().map(|key| key.name).collect(),
            path,
            ld_so_cache: if libraries.is_empty() {
                Vec::new()
            } else {
                ldso::write(libraries)
            },
        })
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
