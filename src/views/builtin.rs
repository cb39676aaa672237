//! The four views that every mount has: our own data, written by each format's writer and read back
//! by its reader.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use serde_json::Value;

use super::layout::{self, DICTIONARY_TAG};
use super::node::Node;
use super::view::{Access, Source, View};
use crate::database::Database;
use crate::format::apdb::Record;
use crate::format::detect::Format;
use crate::format::metadata::Metadata;
use crate::format::{cdb, crod, edb, eix};
use crate::install::{Action, History};
use crate::name::Platform;
use crate::tree::{self, TreeError, Wait};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Builtin {
    /// Which packages provide a command
    Cdb,
    /// Each package's metadata
    Crod,
    /// The catalog by category, package and version
    Eix,
    /// The history of installs
    Edb,
}

struct BuiltinSource {
    view: Builtin,
    database: Arc<Database>,
    history: History,
}

impl View {
    /// A built-in view, which loads nothing until its first lookup. `data` is the data directory.
    pub fn builtin(view: Builtin, database: Arc<Database>, data: &Path, generation: u64) -> Self {
        let history = History::new(data);
        Self::new(
            BuiltinSource {
                view,
                database,
                history,
            },
            generation,
        )
    }
}

impl Builtin {
    pub const ALL: [Self; 4] = [Self::Cdb, Self::Crod, Self::Eix, Self::Edb];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cdb => "cdb",
            Self::Crod => "crod",
            Self::Eix => "eix",
            Self::Edb => "edb",
        }
    }

    fn format(self) -> Format {
        match self {
            Self::Cdb => Format::Cdb,
            Self::Crod => Format::Crod,
            Self::Eix => Format::Eix,
            Self::Edb => Format::Edb,
        }
    }

    /// The view's content as a file. Fetches the catalog if it needs one and none is stored.
    pub fn write(self, database: &Database, history: &History) -> Result<Vec<u8>> {
        match self {
            Self::Cdb => write_cdb(database),
            Self::Crod => write_crod(database),
            Self::Eix => write_eix(database),
            Self::Edb => write_edb(history),
        }
    }
}

impl Source for BuiltinSource {
    fn label(&self) -> String {
        format!("the {} view", self.view.name())
    }

    fn revision(&self) -> tree::Result<u64> {
        match self.view {
            Builtin::Edb => Ok(self.history.revision()),
            _ => (self.database.catalog.revision())
                .map_err(|error| TreeError::Unavailable(error.to_string())),
        }
    }

    fn load(&self, wait: Wait) -> tree::Result<(Node, SystemTime)> {
        if wait == Wait::No {
            return Err(TreeError::WouldBlock);
        }
        let parsed = (self.view.write(&self.database, &self.history))
            .and_then(|mut bytes| {
                bytes.shrink_to_fit();
                layout::parse(self.view.format(), bytes, None)
            })
            .map_err(|error| TreeError::Unavailable(format!("{error:#}")))?;
        Ok((parsed.root, SystemTime::now()))
    }

    fn access(&self) -> Access {
        Access::public()
    }

    fn root_tag(&self, _: Wait) -> tree::Result<Option<&'static str>> {
        Ok((self.view == Builtin::Crod).then_some(DICTIONARY_TAG))
    }
}

/// Visits this platform's packages in collation order.
fn for_each_package(database: &Database, mut visit: impl FnMut(Record)) -> Result<()> {
    database.ensure(Platform::host(), Wait::Yes)?;
    Ok(database
        .catalog
        .each(Platform::host(), |listing| visit(listing.record))?)
}

fn write_cdb(database: &Database) -> Result<Vec<u8>> {
    let mut providers = BTreeMap::<String, Vec<String>>::new();
    for_each_package(database, |record| {
        for command in Metadata::parse(&record.metadata).commands() {
            providers
                .entry(command.into())
                .or_default()
                .push(record.name.to_string());
        }
    })?;
    Ok(cdb::write(providers))
}

fn write_crod(database: &Database) -> Result<Vec<u8>> {
    let mut writer = crod::Writer::default();
    let mut packages = Vec::new();
    for_each_package(database, |record| {
        let metadata = serde_json::from_slice(&record.metadata)
            .unwrap_or_else(|_| Value::from(String::from_utf8_lossy(&record.metadata)));
        packages.push((record.name.to_string(), writer.json(&metadata)));
    })?;
    Ok(writer.finish(packages)?)
}

fn write_eix(database: &Database) -> Result<Vec<u8>> {
    let mut categories = eix::Categories::new();
    for_each_package(database, |record| {
        let stem = record.name.stem();
        let (category, name) = stem.split_once('.').unwrap_or((stem, ""));
        let packages = categories.entry(category.into()).or_default();
        let package = packages.entry(name.into()).or_default();
        package.versions.push(record.name.version().into());

        // Each field comes from the highest version that has it.
        let metadata = Metadata::parse(&record.metadata);
        for (field, value) in [
            (&mut package.description, metadata.description),
            (&mut package.homepage, metadata.homepage),
            (&mut package.licenses, metadata.license),
        ] {
            if let Some(value) = value {
                *field = without_control_characters(&value);
            }
        }
    })?;
    let keyword = match Platform::host().arch() {
        "386" => "x86",
        "riscv64" => "riscv",
        same_in_gentoo => same_in_gentoo,
    };
    Ok(eix::write(&database.settings.name, keyword, &categories))
}

/// `eix --xml` copies text as it is, and XML cannot hold control characters, U+FFFE or U+FFFF. Line
/// breaks and tabs become spaces, so that words stay apart.
fn without_control_characters(text: &str) -> String {
    let printable = |character: char| match character {
        '\u{fffe}' | '\u{ffff}' => None,
        _ if character.is_control() => character.is_whitespace().then_some(' '),
        _ => Some(character),
    };
    text.chars().filter_map(printable).collect()
}

fn write_edb(history: &History) -> Result<Vec<u8>> {
    let events = history.events()?;
    Ok(edb::write_history(events.iter().map(|event| {
        edb::Change {
            installed: event.action == Action::Install,
            time: event.time.try_into().unwrap_or_default(),
            generation: event.generation,
            package: event.name.as_str().as_bytes(),
        }
    }))?)
}
