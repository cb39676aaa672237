//! Resolves a project's tools, and all that they need, to exact packages for each platform.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use anyhow::{Context, Result, bail};

use super::Service;
use crate::catalog::Selection;
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::install::{self, Closure, Generation, Key, Member, Mode, Reporter};
use crate::name::{FullName, Platform, Selector};
use crate::project::{Dependency, LockRequest, LockedPackage, NewLock, Reference, Tool};
use crate::references::Via;
use crate::text::Escaped;
use crate::wait::Wait;

/// A tool's package for the machines of one platform.
struct Choice<'a> {
    tool: &'a Tool,
    key: Key,
    record: Record,
}

impl Service {
    /// Keeps what is locked, and resolves the rest. Asks the repository only if there is a rest.
    pub(super) fn lock(
        &self,
        db: Option<&str>,
        request: &LockRequest,
        reporter: &mut Reporter<'_>,
    ) -> Result<NewLock> {
        let mut new = NewLock {
            lock: request.kept(),
            warnings: Vec::new(),
        };
        let mut platforms_by_database = BTreeMap::new();
        let mut choices: BTreeMap<Platform, Vec<Choice<'_>>> = BTreeMap::new();
        for tool in &request.tools {
            let locked = new.lock.platforms_of(tool);
            if !request.must_resolve(tool, &locked) {
                continue;
            }
            let earlier = request.old.packages().find(|package| package.is_for(tool));
            let database = self.project_database(earlier.map(|it| &*it.database).or(db))?;
            let name = &database.settings.name;
            if !platforms_by_database.contains_key(name) {
                let platforms = update_all_platforms(database, &mut new.warnings, reporter)?;
                platforms_by_database.insert(name, platforms);
            }
            let offered = platforms_by_database
                .get(name)
                .into_iter()
                .flatten()
                .copied();
            let unlocked = Vec::from_iter(offered.filter(|platform| !locked.contains(platform)));
            for (platform, choice) in choose(database, request, tool, &unlocked, &mut new.warnings)?
            {
                choices.entry(platform).or_default().push(choice);
            }
        }
        for (platform, choices) in choices {
            let packages =
                self.with_dependencies(platform, &choices, &mut new.warnings, reporter)?;
            new.lock.add(packages);
        }
        new.lock = new.lock.normalized();
        new.warnings.extend(request.lost_platforms(&new.lock));
        Ok(new)
    }

    /// A lock can name a database, but only the user can say where it is and whom to trust for it.
    pub(super) fn project_database(&self, name: Option<&str>) -> Result<&Database> {
        match (self.database(name), name) {
            (Err(_), Some(name)) => {
                let cause = format!(
                    "the project uses the database \"{}\", which is not configured",
                    Escaped(name)
                );
                bail!(
                    Failure::other(cause)
                        .hint("add it with `apkg repo add --db NAME`, and mount again")
                )
            }
            (database, _) => Ok(database?),
        }
    }

    fn with_dependencies(
        &self,
        platform: Platform,
        choices: &[Choice<'_>],
        warnings: &mut Vec<String>,
        reporter: &mut Reporter<'_>,
    ) -> Result<Vec<LockedPackage>> {
        let mut closure = Closure::new(
            &self.installer,
            Generation::default(),
            Mode::Offered,
            reporter,
        );
        closure.checks_paths = false;
        for choice in choices {
            closure.add(&choice.key.database, choice.record.clone());
        }
        closure.complete()?;
        let mut packages = Vec::new();
        for (key, member) in closure.generation.members() {
            let package = locked(platform, member);
            for Choice { tool, record, .. } in choices.iter().filter(|choice| choice.key == *key) {
                let metadata = Metadata::parse(&record.metadata);
                packages.push(LockedPackage {
                    tool: Some(Tool::clone(tool)),
                    commands: self.installer.commands(key, record, &metadata)?,
                    ..package.clone()
                });
            }
            packages.push(package);
            let missing = member
                .missing
                .iter()
                .filter(|_| platform == Platform::host());
            warnings.extend(
                missing
                    .map(|what| format!("{} needs {}, which is missing", key.name, Escaped(what))),
            );
        }
        Ok(packages)
    }
}

/// Checks the catalog of every Linux platform at once. Returns those that have one, the host first.
fn update_all_platforms(
    database: &Database,
    warnings: &mut Vec<String>,
    reporter: &mut Reporter<'_>,
) -> Result<Vec<Platform>> {
    let (host, catalog, remote) = (Platform::host(), &database.catalog, &database.remote);
    let is_other = |platform: &Platform| {
        platform.os() == host.os() && platform.arch() != "any" && *platform != host
    };
    let others = Vec::from_iter(Platform::all().filter(is_other));
    let (of_host, of_others) = thread::scope(|scope| -> Result<_> {
        let start = |&platform| {
            thread::Builder::new().spawn_scoped(scope, move || catalog.update(platform, remote))
        };
        let updates: Vec<_> = others.iter().map(start).collect::<Result<_, _>>()?;
        let of_host = install::update_catalog(database, host, reporter);
        let failures = updates
            .into_iter()
            .filter_map(|update| update.join().ok()?.err());
        Ok((of_host, Vec::from_iter(failures.map(Failure::from))))
    })?;
    let failure = match of_host.map_err(|error| Failure::of(&error)) {
        Err(failure) if failure.kind == ErrorKind::Cancelled || catalog.state(host)?.is_none() => {
            bail!(failure)
        }
        Err(failure) => Some(failure),
        Ok(_) => of_others
            .into_iter()
            .find(|failure| failure.kind != ErrorKind::NotFound),
    };
    warnings.extend(failure.map(|failure| {
        let cause = format!(
            "the lock may lack newer versions and other platforms: {}",
            failure.cause
        );
        Failure::other(cause)
            .hint("run `apkg lock` when the repository answers")
            .to_string()
    }));
    let mut platforms = vec![host];
    for platform in others {
        platforms.extend(catalog.state(platform)?.map(|_| platform));
    }
    Ok(platforms)
}

/// Chooses `tool`'s package for each of `platforms` that has one. All get the same version, unless
/// a platform lacks that version.
fn choose<'a>(
    database: &Database,
    request: &LockRequest,
    tool: &'a Tool,
    platforms: &[Platform],
    warnings: &mut Vec<String>,
) -> Result<Vec<(Platform, Choice<'a>)>> {
    let (catalog, channel) = (&database.catalog, &database.settings.channel);
    let earlier = request.old.packages().find(|package| package.is_for(tool));
    let selector = tool.selector();
    let selector = earlier
        .and_then(|earlier| selector.in_category_of(&earlier.name))
        .unwrap_or(selector);
    let kept = request
        .reusable(tool)
        .max_by_key(|package| package.platform == Platform::host());
    let mut preferred: Option<FullName> = kept.map(|package| package.name.clone());
    let mut choices = Vec::new();
    for &platform in platforms {
        // A tool can name its platform, as `any.any`.
        let source = selector.platform.unwrap_or(platform);
        database.ensure(source, Wait::Yes)?;
        let same_version = preferred
            .as_ref()
            .map(|name| format!("{}.{source}", name.without_platform()));
        let same_version = same_version
            .map(|name| catalog.offered(&name, channel))
            .transpose()?;
        let found = match same_version.flatten().filter(|found| found.exact) {
            Some(found) => found,
            None => {
                let name = preferred.as_ref().map_or(selector.name, FullName::stem);
                match (
                    catalog.select(Selector { name, ..selector }, source, channel)?,
                    &preferred,
                ) {
                    (Selection::Found(name), _) => {
                        let found = catalog.offered(name.as_str(), channel)?;
                        found.with_context(|| format!("{name}: it was withdrawn just now"))?
                    }
                    (selection, None) => bail!(install::no_selection(
                        database,
                        &selector.to_string(),
                        selection
                    )?),
                    _ => continue,
                }
            }
        };
        let preferred = preferred.get_or_insert_with(|| found.name.clone());
        if found.name.version() != preferred.version() {
            let (wanted, version) = (preferred.without_platform(), found.name.version());
            warnings.push(format!(
                "{platform} has no {wanted}, and gets version {version}"
            ));
        }
        if !found.published {
            warnings.push(format!(
                "{} has been withdrawn, so other machines cannot get it",
                found.name
            ));
        }
        let record = install::record_of(database, &found)?;
        let key = Key {
            database: database.settings.name.clone(),
            name: found.name,
        };
        choices.push((platform, Choice { tool, key, record }));
    }
    Ok(choices)
}

fn locked(platform: Platform, member: &Member) -> LockedPackage {
    let mut needs = BTreeSet::new();
    for edge in &member.uses {
        let reference = match &edge.via {
            Via::Name(name) if name != edge.target.name.as_str() => Reference::Prefix(name.clone()),
            _ if edge.target == member.key => continue,
            Via::Name(_) => Reference::FullName,
            Via::Library(library) => Reference::Library(library.clone()),
            Via::Command(command) => Reference::Command(command.clone()),
        };
        let Key { database, name } = edge.target.clone();
        needs.insert(Dependency {
            name,
            database,
            reference,
        });
    }
    LockedPackage {
        name: member.key.name.clone(),
        database: member.key.database.clone(),
        platform,
        id: member.id,
        tool: None,
        commands: Vec::new(),
        needs,
    }
}
