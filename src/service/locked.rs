//! Finds the exact packages that a lock names. No other package ever stands in for one of them.

use anyhow::{Result, bail};

use super::{Environment, EnvironmentMember, Service};
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::install::{self, Edge, Generation, Key, Member, Reporter};
use crate::project::{Dependency, LockedPackage, Reference};
use crate::references::Via;
use crate::wait::Wait;

impl Service {
    /// `packages` are one platform's tools, and all that they need.
    pub(super) fn locked_environment(
        &self,
        db: Option<&str>,
        packages: &[LockedPackage],
        reporter: &mut Reporter<'_>,
    ) -> Result<Environment> {
        let records = self.locked_records(packages, reporter)?;
        let mut generation = Generation::default();
        for package in packages {
            generation.insert(Member {
                key: key_of(package),
                id: package.id,
                size: 0,
                uses: package.needs.iter().map(edge_of).collect(),
                missing: Vec::new(),
            });
        }
        let tools = Vec::from_iter(
            packages
                .iter()
                .filter(|package| package.tool.is_some())
                .map(key_of),
        );
        let first_database = tools.first().map(|tool| tool.database.as_str());
        let database = &self.database(first_database.or(db))?.settings.name;
        let environment = self.environment_of(database, &tools, &generation, &records)?;
        Ok(Environment {
            differs_on_mount: self.difference_on_mount(&generation, &environment.members)?,
            ..environment
        })
    }

    /// The signed record of each package, once.
    pub(super) fn locked_records(
        &self,
        packages: &[LockedPackage],
        reporter: &mut Reporter<'_>,
    ) -> Result<Vec<(Key, Record)>> {
        let mut records: Vec<(Key, Record)> = Vec::new();
        for package in packages {
            let (key, database) = (
                key_of(package),
                self.project_database(Some(&package.database))?,
            );
            if records.iter().all(|(known, _)| *known != key) {
                let record = locked_record(database, package, reporter)?;
                // A package that is unpacked already is not opened, which would check this.
                let trusted = record.verify(&database.settings.package_keys);
                trusted
                    .map_err(|error| Failure::new(ErrorKind::Refused, error).about(&record.name))?;
                records.push((key, record));
            }
        }
        Ok(records)
    }

    /// The first name that a locked package uses and that leads elsewhere on the mount.
    fn difference_on_mount(
        &self,
        generation: &Generation,
        members: &[EnvironmentMember],
    ) -> Result<Option<String>> {
        for member in members {
            let own_name = (member.key.name.as_str(), &member.key);
            for (name, target) in [own_name].into_iter().chain(member.names_used()) {
                let database = self.project_database(Some(&target.database))?;
                let shown = database.catalog.resolve(name, &database.settings.channel)?;
                if shown.map(|found| found.id) != generation.member(target).map(|member| member.id)
                {
                    return Ok(Some(format!(
                        "on the mount, {name} is not the locked {}",
                        target.name
                    )));
                }
            }
        }
        Ok(None)
    }
}

/// Checks once for a new catalog if the stored one lacks the package: the lock may be newer.
fn locked_record(
    database: &Database,
    package: &LockedPackage,
    reporter: &mut Reporter<'_>,
) -> Result<Record> {
    let (catalog, channel, name) = (&database.catalog, &database.settings.channel, &package.name);
    let current = || -> Result<_> {
        let found = [
            catalog.resolve(name.as_str(), channel)?,
            catalog.offered(name.as_str(), channel)?,
        ];
        let found = found
            .into_iter()
            .flatten()
            .find(|found| found.id == package.id && found.name == *name);
        found
            .map(|found| install::record_of(database, &found))
            .transpose()
    };
    if let Some(record) = current()? {
        return Ok(record);
    }
    let checked = install::update_catalog(database, name.platform(), reporter);
    if let Some(record) = current()? {
        return Ok(record);
    }
    let published = catalog
        .offered(name.as_str(), channel)?
        .filter(|found| found.exact && found.published);
    let retired = catalog
        .by_id(&package.id)?
        .map(|entry| entry.record)
        .filter(|record| record.name == *name);
    let is_on_disk = |record: &Record| {
        database
            .package(record, Wait::No)
            .is_ok_and(|it| it.missing_bytes() == 0)
    };
    let cause = match (published, retired.filter(is_on_disk), checked) {
        (None, Some(record), _) => return Ok(record),
        (.., Err(error)) => return Err(error.context(format!("cannot find the locked {name}"))),
        (Some(other), ..) => format!(
            "{name} has changed: the lock has the id {}, and the repository {}",
            package.id, other.id
        ),
        (None, None, _) => format!(
            "the locked {name} was withdrawn or is not in this repository, and is not on disk"
        ),
    };
    let tool = (package.tool.as_ref()).map_or(String::new(), |tool| format!(" {}", tool.name));
    let hint = format!("`apkg lock --upgrade{tool}` locks what the repository has now");
    bail!(Failure::new(ErrorKind::NotFound, cause).hint(hint))
}

fn key_of(package: &LockedPackage) -> Key {
    Key {
        database: package.database.clone(),
        name: package.name.clone(),
    }
}

fn edge_of(dependency: &Dependency) -> Edge {
    let Dependency {
        name,
        database,
        reference,
    } = dependency.clone();
    let via = match reference {
        Reference::FullName => Via::Name(name.to_string()),
        Reference::Prefix(prefix) => Via::Name(prefix),
        Reference::Library(library) => Via::Library(library),
        Reference::Command(command) => Via::Command(command),
    };
    Edge {
        target: Key { database, name },
        via,
    }
}
