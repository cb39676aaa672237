//! Resolves one package's references, and adds the packages that they lead to.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;

use super::Closure;
use super::providers::Providers;
use crate::format::apdb::Record;
use crate::install::generation::{Edge, Key, Member};
use crate::install::profile::COMMAND_FOLDERS;
use crate::name::Platform;
use crate::references::{Dependency, Need, Resolver, Source, System, Via};

/// The most missing references that are reported for one package.
const MAX_MISSING: usize = 50;

impl Closure<'_, '_> {
    pub(super) fn examine(&mut self, key: &Key, record: &Record) -> Result<Member> {
        self.reporter
            .busy(format!("finding what {} needs", key.name))?;
        let checks_paths = self.checks_paths;
        let references = self.installer.references(key, record, checks_paths)?;
        let mut member = Member {
            key: key.clone(),
            id: record.id,
            size: record.size,
            uses: BTreeSet::new(),
            missing: Vec::new(),
        };
        let system = System::default();
        let runs_here = [Platform::host().arch(), "any"].contains(&key.name.platform().arch());
        let mut unknown_names = BTreeSet::new();
        for (need, file) in &references.needs {
            let mut resolver = Resolver {
                packages: Providers::new(self, key),
                system: runs_here.then_some(&system),
                checks_paths,
            };
            let resolution = resolver.resolve(need)?;
            for Dependency {
                package: (target, record),
                via,
                lacks,
            } in resolution.dependencies
            {
                if let (Via::Name(name), Some(path)) = (&via, lacks) {
                    self.hold_back_if_earlier_target_has(&target.database, name, &record, &path)?;
                }
                self.add(&target.database, record);
                member.uses.insert(Edge { target, via });
            }
            let is_missing = match (resolution.source, need) {
                (Source::UnknownPackage, Need::Package(path)) => unknown_names.insert(&path.name),
                (Source::Missing, Need::Library(library)) => {
                    !(library.for_other_programs && library.own_copy.is_some())
                }
                // Toolchains carry scripts for other systems, which none of their commands runs.
                (Source::Missing, Need::System(_) | Need::Command(_)) if !checks_paths => {
                    COMMAND_FOLDERS
                        .iter()
                        .any(|folder| file.starts_with(folder))
                }
                (source, _) => source == Source::Missing,
            };
            if is_missing && member.missing.len() < MAX_MISSING {
                member
                    .missing
                    .push(format!("{need} (for {})", file.display()));
            }
        }
        Ok(member)
    }

    /// `name` now leads to `target`, which lacks `path`.
    fn hold_back_if_earlier_target_has(
        &mut self,
        database: &str,
        name: &str,
        target: &Record,
        path: &Path,
    ) -> Result<()> {
        if let Some((old_key, old)) = self.earlier_target(database, name)?
            && old.id != target.id
            && self.installer.contains_path(&old_key, &old, path)?
        {
            let path = path.to_string_lossy().into_owned();
            self.held_back.insert((database.into(), name.into()), path);
        }
        Ok(())
    }
}
