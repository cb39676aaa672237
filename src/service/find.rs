//! Questions about packages: which there are, what one is, and which are installed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::catalog::Match;
use crate::database::Database;
use crate::format::metadata::Metadata;
use crate::install::{self, Closure, Key, Mode, Reporter};
use crate::name::{FullName, Platform, Selector};
use crate::trust::Digest;

const MAX_COMPLETIONS: usize = 5000;

#[derive(Debug, Serialize, Deserialize)]
pub struct Info {
    pub full_name: FullName,
    pub name: String,
    pub version: String,
    pub platform: Platform,
    pub database: String,
    pub id: Digest,
    /// Of the package's file, in bytes.
    pub size: u64,
    pub inodes: u32,
    pub description: Option<String>,
    pub homepage: Option<String>,
    pub license: Option<String>,
    pub commands: Vec<String>,
    /// The variables that its commands get, with `{root}` still in them.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    pub installed: bool,
    /// It is installed, but only because others need it.
    pub dependency: bool,
    pub withdrawn: bool,
    /// The packages that it refers to. Absent if its files could not be read.
    pub needs: Option<Vec<FullName>>,
    pub missing: Vec<String>,
    /// The installed packages that refer to it.
    pub needed_by: Vec<FullName>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Installed {
    pub full_name: FullName,
    pub database: String,
    /// The name that the user gave. Absent for a dependency.
    pub asked: Option<String>,
    pub size: u64,
    pub withdrawn: bool,
}

pub fn which(
    database: &Database,
    command: &str,
    reporter: &mut Reporter<'_>,
) -> Result<Vec<FullName>> {
    install::ensure_catalog(database, Platform::host(), reporter)?;
    Ok(database.catalog.which(Platform::host(), command)?)
}

pub fn search(database: &Database, word: &str, reporter: &mut Reporter<'_>) -> Result<Vec<Match>> {
    install::ensure_catalog(database, Platform::host(), reporter)?;
    Ok(database.catalog.search(Platform::host(), word)?)
}

/// A name with a dot means what it means on the mount. Other names exist only in commands.
pub fn resolve(database: &Database, name: &str, reporter: &mut Reporter<'_>) -> Result<FullName> {
    let found = match Selector::parse(name).is_short() || name.contains('@') {
        true => install::select(database, name, Mode::Mounted, reporter)?,
        false => install::find(database, name, Mode::Mounted, reporter)?,
    };
    Ok(found.name)
}

/// Names without their version, until `start` reaches into one.
pub fn complete(database: &Database, start: &str) -> Result<Vec<String>> {
    let mut words = BTreeSet::new();
    let before_version = start.split_once('@').map(|(name, _)| Selector::parse(name));
    database.catalog.names(Platform::host(), |name| {
        if words.len() >= MAX_COMPLETIONS {
            return;
        }
        let fits = |form: &&str| form.starts_with(start);
        let forms = [name.stem(), name.without_platform(), name.as_str()];
        words.extend(forms.into_iter().find(fits).map(String::from));
        // With nothing typed, short names would only list every package twice.
        let short = Some(name.short_name()).filter(|_| !start.is_empty());
        words.extend(short.filter(fits).map(String::from));
        if let Some(selector) = before_version.filter(|selector| selector.matches(&name)) {
            let word = format!("{}@{}", selector.name, name.version());
            words.extend(word.starts_with(start).then_some(word));
        }
    })?;
    Ok(words.into_iter().collect())
}

impl Service {
    pub(super) fn info(
        &self,
        database: &Database,
        name: &str,
        reporter: &mut Reporter<'_>,
    ) -> Result<Info> {
        let found = install::select(database, name, Mode::Mounted, reporter)?;
        let record = install::record_of(database, &found)?;
        let metadata = Metadata::parse(&record.metadata);
        let (_, installed) = self.installer.current()?;

        let mut closure = Closure::new(&self.installer, installed.clone(), Mode::Mounted, reporter);
        let key = closure.add(&database.settings.name, record.clone());
        let warning = closure
            .step()
            .err()
            .map(|error| format!("cannot tell what it needs: {error:#}"));
        let member = closure.generation.member(&key);
        let needs = member.map(|member| {
            let targets = member
                .uses
                .iter()
                .map(|edge| &edge.target)
                .filter(|&target| *target != key);
            Vec::from_iter(BTreeSet::from_iter(
                targets.map(|target| target.name.clone()),
            ))
        });
        Ok(Info {
            name: record.name.stem().to_owned(),
            version: record.name.version().to_owned(),
            platform: record.name.platform(),
            full_name: record.name,
            id: record.id,
            size: record.size,
            inodes: record.inodes,
            commands: metadata.commands().into_iter().map(String::from).collect(),
            description: metadata.description,
            homepage: metadata.homepage,
            license: metadata.license,
            env: metadata.env.into_iter().collect(),
            installed: installed.member(&key).is_some(),
            dependency: installed.member(&key).is_some() && !installed.is_wanted(&key),
            withdrawn: self.is_withdrawn(&key)?,
            needs,
            missing: member
                .map(|member| member.missing.clone())
                .unwrap_or_default(),
            needed_by: installed
                .users(&key)
                .map(|user| user.name.clone())
                .collect(),
            warnings: warning.into_iter().collect(),
            database: key.database,
        })
    }

    pub(super) fn list(&self, db: Option<&str>) -> Result<Vec<Installed>> {
        let (_, generation) = self.installer.current()?;
        let members = generation
            .members()
            .filter(|(key, _)| db.is_none_or(|db| key.database == db));
        let describe = |(key, member): (&Key, &install::Member)| {
            let wanted = generation.wanted.iter().find(|wanted| wanted.key == *key);
            Ok(Installed {
                full_name: key.name.clone(),
                database: key.database.clone(),
                asked: wanted.map(|wanted| wanted.asked.clone()),
                size: member.size,
                withdrawn: self.is_withdrawn(key)?,
            })
        };
        members.map(describe).collect()
    }

    /// With no catalog to say so, a package does not count as withdrawn.
    fn is_withdrawn(&self, key: &Key) -> Result<bool> {
        let Ok(database) = self.database(Some(&key.database)) else {
            return Ok(false);
        };
        let offered = database
            .catalog
            .offered(key.name.as_str(), &database.settings.channel)?;
        Ok(database.catalog.state(key.name.platform())?.is_some()
            && offered.is_some_and(|found| !found.published))
    }
}
