//! Finds what each of one package's references leads to.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::path::Path;

use anyhow::{Context, Result};

use super::Closure;
use super::libraries::{Libraries, SystemLibraries};
use crate::format::apdb::Record;
use crate::install::generation::{Edge, Key, Member, Via};
use crate::install::lookup::{record_of, try_find};
use crate::install::needs::{Need, Needs, Reference};
use crate::name::Platform;
use crate::references::PackagePath;
use crate::wait::Wait;

/// Where `env` finds a command that no package provides.
const SYSTEM_PATH: [&str; 5] = ["/usr/local/bin", "/usr/bin", "/bin", "/usr/sbin", "/sbin"];
/// Of a package's missing references, so many are told.
const MAX_MISSING: usize = 50;

impl Closure<'_, '_> {
    fn needs(&mut self, key: &Key, record: &Record) -> Result<Needs> {
        let state_dir = &self.installer.state_dir;
        if let Some(needs) = state_dir
            .needs(&record.id)
            .filter(|needs| needs.database == key.database)
        {
            return Ok(needs);
        }
        self.reporter
            .busy(format!("finding what {} needs", key.name))?;
        let package = self.installer.open(key, record)?;
        let needs = Needs::scan(package.image(Wait::Yes), &key.database, &key.name);
        let needs = needs.with_context(|| key.name.clone())?;
        if let Err(error) = state_dir.save_needs(&record.id, &needs) {
            log::info!("{error:#}");
        }
        Ok(needs)
    }

    pub(super) fn examine(&mut self, key: &Key, record: &Record) -> Result<Member> {
        let mut member = Member {
            key: key.clone(),
            id: record.id,
            size: record.size,
            uses: BTreeSet::new(),
            missing: Vec::new(),
        };
        // Of what another platform's machines have, this one tells nothing.
        let foreign = ![Platform::host().arch(), "any"].contains(&key.name.platform().arch());
        let mut lacking = BTreeSet::new();
        for (need, file) in self.needs(key, record)?.list {
            let (found, what) = match &need {
                Need::Package(reference) => {
                    match self.name(&reference.database, &reference.name)? {
                        None if !lacking.insert(reference.name.clone()) => continue,
                        _ => (self.reach(&mut member, reference)?, reference.to_string()),
                    }
                }
                Need::Library {
                    name,
                    flags,
                    packages,
                    system,
                    bundled,
                } => {
                    let found = self.on_run_path(&mut member, name, packages)?
                        || *bundled
                        || self.in_cache(&mut member, name, *flags)?
                        || foreign
                        || self
                            .system
                            .get_or_insert_with(SystemLibraries::read)
                            .has(name, *flags, system);
                    (found, format!("the library {name}"))
                }
                Need::Command(command) => {
                    let found = self.provider(&mut member, command)?
                        || SYSTEM_PATH
                            .iter()
                            .any(|folder| Path::new(folder).join(command).exists());
                    (found || foreign, format!("the command {command}"))
                }
                Need::System(path) => (foreign || Path::new(path).exists(), path.clone()),
                Need::Dangling(path) => (false, path.clone()),
            };
            if !found && member.missing.len() < MAX_MISSING {
                member.missing.push(format!("{what} (for {file})"));
            }
        }
        Ok(member)
    }

    fn name(&mut self, database: &str, name: &str) -> Result<Option<(Key, Record)>> {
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
            found = Some((key.clone(), self.taken.get(&key).cloned().unwrap_or(record)));
        }
        let found = match found {
            None => self.earlier_target(database, name)?,
            found => found,
        };
        self.names.insert(asked, found.clone());
        Ok(found)
    }

    fn earlier_target(&self, database: &str, name: &str) -> Result<Option<(Key, Record)>> {
        let member = self
            .earlier
            .and_then(|earlier| earlier.target_of(database, name));
        member
            .map(|old| Ok((old.key.clone(), self.installer.record(&old.key, &old.id)?)))
            .transpose()
    }

    /// Makes `member` use what `name` leads to.
    fn link(
        &mut self,
        member: &mut Member,
        database: &str,
        name: &str,
        via: Via,
    ) -> Result<Option<(Key, Record)>> {
        let target = self.name(database, name)?;
        if let Some((key, record)) = target.clone() {
            self.add(database, record);
            member.uses.insert(Edge { target: key, via });
        }
        Ok(target)
    }

    /// Whether the file is there. Its package is used either way.
    fn reach(&mut self, member: &mut Member, reference: &Reference) -> Result<bool> {
        let Reference {
            database,
            name,
            path,
        } = reference;
        let Some((key, record)) = self.link(member, database, name, Via::Name(name.clone()))?
        else {
            return Ok(false);
        };
        if self.installer.contains_path(&key, &record, path)? {
            return Ok(true);
        }
        if let Some((old_key, old)) = self.earlier_target(database, name)?
            && old.id != record.id
            && self.installer.contains_path(&old_key, &old, path)?
        {
            self.held_back
                .insert((database.clone(), name.clone()), path.clone());
        }
        Ok(false)
    }

    fn on_run_path(
        &mut self,
        member: &mut Member,
        library: &str,
        folders: &[Reference],
    ) -> Result<bool> {
        for folder in folders {
            if self.reach(member, &folder.join(library))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn in_cache(&mut self, member: &mut Member, library: &str, flags: u32) -> Result<bool> {
        let (database, platform) = (member.key.database.clone(), member.key.name.platform());
        let libraries = match self.libraries.entry((database.clone(), platform)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(free) => {
                let catalog = &self.installer.required_database(&database)?.catalog;
                free.insert(Libraries::of(catalog, platform, self.mode)?)
            }
        };
        let Some((provider, path)) = libraries.provider(library, flags).cloned() else {
            return Ok(false);
        };
        self.link(
            member,
            &database,
            provider.as_str(),
            Via::Library(library.to_owned()),
        )?;
        match PackagePath::of(&path) {
            Some(path) if path.name != provider.as_str() => self.reach(member, &path.into()),
            _ => Ok(true),
        }
    }

    /// Prefers a package that is there already, and else follows the channel's pins.
    fn provider(&mut self, member: &mut Member, command: &str) -> Result<bool> {
        let database = member.key.database.clone();
        let catalog = &self.installer.required_database(&database)?.catalog;
        let providers = catalog.which(Platform::host(), command)?;
        let present = providers.iter().rfind(|&name| {
            let key = Key {
                database: database.clone(),
                name: name.clone(),
            };
            self.taken.contains_key(&key) || self.generation.member(&key).is_some()
        });
        let chosen = match (present, providers.last()) {
            (Some(present), _) => present.clone(),
            (None, Some(last)) => (self.name(&database, last.stem())?.map(|(key, _)| key.name))
                .filter(|pinned| providers.contains(pinned))
                .unwrap_or(last.clone()),
            (None, None) => return Ok(false),
        };
        let via = Via::Command(command.to_owned());
        Ok(self
            .link(member, &database, chosen.as_str(), via)?
            .is_some())
    }
}
