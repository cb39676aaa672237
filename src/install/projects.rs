//! The packages of projects' locks that `install` has put on disk. They belong to no generation and
//! are not in the profile.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Installer;
use super::change::{ChangeMode, ChangeSummary};
use super::generation::Key;
use super::history_entry::Change;
use super::progress::Reporter;
use crate::format::apdb::Record;
use crate::trust::Digest;

/// What is kept for one project.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct InstalledProject {
    pub lock: PathBuf,
    pub packages: Vec<(Key, Digest)>,
}

impl InstalledProject {
    /// A lock that cannot be looked at, as on a disk that fails, counts as existing.
    pub fn exists(&self) -> bool {
        self.lock.try_exists().unwrap_or(true)
    }
}

impl Installer {
    /// Downloads the packages of the lock at `lock_path`, and keeps them in place of those that it
    /// had at its last install.
    pub fn install_project(
        &self,
        lock_path: &Path,
        records: &[(Key, Record)],
        mode: ChangeMode,
        reporter: &mut Reporter<'_>,
    ) -> Result<ChangeSummary> {
        let lock = self.lock_unless_dry_run(mode, reporter)?;
        let mut state = self.state_dir.state()?;
        let is_other = |project: &InstalledProject| project.lock != lock_path;
        let before = state
            .projects
            .iter()
            .find(|project| !is_other(project))
            .cloned();
        let cached: HashSet<_> = self.store.cached_ids()?.into_iter().collect();
        let mut summary = ChangeSummary {
            generation: state.current,
            ..ChangeSummary::default()
        };
        let mut project = InstalledProject {
            lock: lock_path.to_owned(),
            packages: Vec::new(),
        };
        let mut holds = Vec::new();
        for (key, record) in records {
            let entry = (key.clone(), record.id);
            if !before
                .as_ref()
                .is_some_and(|before| before.packages.contains(&entry))
            {
                summary.added.push(Change {
                    database: key.database.clone(),
                    name: key.name.clone(),
                    dependency: false,
                });
                summary.size += record.size;
            }
            project.packages.push(entry);
            summary.download += match cached.contains(&record.id) {
                true => self.open(key, record)?.missing_bytes(),
                false => record.size,
            };
            if let Some(lock) = &lock {
                holds.push(self.store.hold(record.id));
                let package = self.open(key, record)?;
                package.download(&mut reporter.counting(key.name.as_str(), package.len()))?;
                self.save_package(lock, key, record)?;
            }
        }
        if let Some(lock) = lock.filter(|_| before.as_ref() != Some(&project)) {
            state.projects.retain(is_other);
            state.projects.push(project);
            self.commit(&lock, state)?;
            summary.changed = true;
        }
        Ok(summary)
    }
}
