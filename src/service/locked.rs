//! Finds the exact packages that a lock names. No other package ever stands in for one of them.

use anyhow::{Result, bail};

use super::{Environment, Service};
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::install::{self, Edge, Generation, Key, Member, Reporter};
use crate::project::{Dependency, LockedPackage, Reference};
use crate::references::{Need, Via};
use crate::wait::Wait;

const RELOCK_HINT: &str = "`apkg lock --upgrade` locks what the repository has now";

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
        Ok(Environment {
            differs_on_mount: self.difference_on_mount(&generation, &records)?,
            ..self.environment_of(database, &tools, &generation, &records)?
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
        records: &[(Key, Record)],
    ) -> Result<Option<String>> {
        for (key, record) in records {
            let references = self.installer.references(key, record, false)?;
            let has_packaged_loader = references.needs.keys().any(is_packaged_loader);
            let mut names = vec![(key.name.as_str(), key)];
            for Edge { target, via } in generation
                .member(key)
                .into_iter()
                .flat_map(|member| &member.uses)
            {
                match via {
                    Via::Name(name) => names.push((name, target)),
                    // Such a loader reads the mount's own cache, where the newest version wins.
                    Via::Library(_)
                        if has_packaged_loader && target.name.platform().arch() != "any" =>
                    {
                        names.push((target.name.stem(), target))
                    }
                    _ => {}
                }
            }
            for (name, target) in names {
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

fn is_packaged_loader(need: &Need) -> bool {
    let Need::Package(file) = need else {
        return false;
    };
    file.path
        .file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"))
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
    bail!(Failure::new(ErrorKind::NotFound, cause).hint(RELOCK_HINT))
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
