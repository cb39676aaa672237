//! The files in `DATA/installed`. They are separate from the catalogs, which can be rebuilt.
//!
//! ```text
//! DATA/profile -> installed/current/profile
//! DATA/installed/current -> states/STATE_ID   replacing this link commits a change
//!                states/STATE_ID/state.json, profile/
//!                generations/NUMBER.json
//!                packages/ID.json             the record of each package in any generation or project
//!                references/ID.json           what a scan found; can be made again
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::generation::Generation;
use super::history_entry::HistoryEntry;
use super::json_file::{NewerFormat, list_folder, load, save};
use super::profile::Exports;
use super::progress::Reporter;
use super::projects::InstalledProject;
use crate::format::apdb::Record;
use crate::references::References;
use crate::trust::Digest;

const LOCK_RETRY: Duration = Duration::from_millis(50);

/// The content of `state.json`: which generations exist, and which is current.
#[derive(Default, Serialize, Deserialize)]
pub struct State {
    /// 0 is the empty set before the first install.
    pub current: u64,
    /// The highest generation number so far. Numbers are never reused.
    pub newest: u64,
    pub generations: BTreeSet<u64>,
    /// Where each database was last mounted.
    pub mount_points: BTreeMap<String, PathBuf>,
    pub steps: Vec<HistoryEntry>,
    #[serde(default)]
    pub projects: Vec<InstalledProject>,
}

/// What is stored of an installed package, so that it can be used without a catalog.
#[derive(Serialize, Deserialize)]
pub struct StoredPackage {
    pub record: Record,
    pub exports: Exports,
}

/// The content of `references/ID.json`.
#[derive(Serialize, Deserialize)]
struct Scan<R> {
    references: R,
}

/// The exclusive lock that a command holds while it changes what is installed.
pub struct InstallLock {
    _lock: File,
}

/// Access to `DATA/installed`. Methods that change it take an [`InstallLock`].
#[derive(Clone)]
pub struct StateDir {
    data: PathBuf,
    root: PathBuf,
}

/// The stable path of the profile, the folder of links to installed commands.
pub fn profile_path(data: &Path) -> PathBuf {
    data.join("profile")
}

impl StateDir {
    pub fn new(data: &Path) -> Self {
        Self {
            data: data.to_owned(),
            root: data.join("installed"),
        }
    }

    /// Fails only if a newer release wrote the state. Commands that need the state report other errors.
    pub fn check_version(&self) -> Result<()> {
        match self.state() {
            Err(error) if error.is::<NewerFormat>() => Err(error),
            _ => Ok(()),
        }
    }

    /// The name of the current state's folder, which every commit changes. Empty before the first.
    pub fn state_id(&self) -> Result<String> {
        let link = self.root.join("current");
        match fs::read_link(&link) {
            Ok(target) => {
                Ok((target.file_name().unwrap_or_default().to_string_lossy()).into_owned())
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", link.display())),
        }
    }

    pub fn state(&self) -> Result<State> {
        loop {
            let id = self.state_id()?;
            if id.is_empty() {
                return Ok(State::default());
            }
            let state = load(&self.root.join("states").join(&id).join("state.json"));
            // Another command may have replaced and removed this state meanwhile.
            if state.is_ok() || self.state_id()? == id {
                return state;
            }
        }
    }

    pub fn generation(&self, number: u64) -> Result<Generation> {
        match number {
            0 => Ok(Generation::default()),
            _ => load(&self.file("generations", number)),
        }
    }

    pub fn package(&self, id: &Digest) -> Result<StoredPackage> {
        load(&self.file("packages", id))
    }

    /// The packages of all generations that are kept.
    pub fn package_ids(&self) -> Result<BTreeSet<Digest>> {
        let files = list_folder(&self.root.join("packages"))?;
        Ok(files
            .iter()
            .filter_map(|file| file_stem(file)?.parse().ok())
            .collect())
    }

    /// The cached result of scanning a package. If it cannot be read, the scan is repeated.
    pub fn references(&self, id: &Digest) -> Option<References> {
        let scan: Scan<References> = load(&self.file("references", id)).ok()?;
        Some(scan.references)
    }

    pub fn save_references(&self, id: &Digest, references: &References) -> Result<()> {
        save(&self.file("references", id), &Scan { references })
    }

    pub fn save_generation(
        &self,
        _: &InstallLock,
        number: u64,
        generation: &Generation,
    ) -> Result<()> {
        save(&self.file("generations", number), generation)
    }

    pub fn save_package(&self, _: &InstallLock, package: &StoredPackage) -> Result<()> {
        save(&self.file("packages", package.record.id), package)
    }

    /// `None` if another command holds the lock.
    pub fn try_lock(&self) -> Result<Option<InstallLock>> {
        let attempt = || {
            fs::create_dir_all(&self.root)?;
            let file = File::create(self.root.join("lock"))?;
            match file.try_lock() {
                Ok(()) => Ok(Some(InstallLock { _lock: file })),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        attempt().with_context(|| self.root.display().to_string())
    }

    /// Waits for the lock. The wait ends, because all of the holder's network waits have time limits.
    pub fn lock(&self, reporter: &mut Reporter<'_>) -> Result<InstallLock> {
        loop {
            if let Some(lock) = self.try_lock()? {
                return Ok(lock);
            }
            reporter.busy("waiting for another apkg command".into())?;
            std::thread::sleep(LOCK_RETRY);
        }
    }

    /// Atomically makes `state` current, together with the profile that `link` writes.
    pub fn commit(
        &self,
        _: &InstallLock,
        state: &State,
        link: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<()> {
        let previous = self.state_id()?;
        let id = format!("{}-{:016x}", state.current, getrandom::u64()?);
        let target = Path::new("states").join(&id);
        let directory = self.root.join(&target);
        let switch = || -> Result<()> {
            fs::create_dir_all(&directory)?;
            link(&directory.join("profile"))?;
            save(&directory.join("state.json"), state)?;
            File::open(self.root.join("states"))?.sync_all()?;
            self.replace_symlink(
                Path::new("installed/current/profile"),
                &profile_path(&self.data),
            )?;
            self.replace_symlink(&target, &self.root.join("current"))?;
            Ok(File::open(&self.root)?.sync_all()?)
        };
        let switched = switch()
            .with_context(|| format!("cannot record the change in {}", self.root.display()));
        // The previous profile stays because a program may be resolving a path through it.
        let current = self.state_id()?;
        self.remove_all_but("states", |name| name == current || name == previous);
        switched
    }

    fn replace_symlink(&self, target: &Path, link: &Path) -> Result<()> {
        if fs::read_link(link).is_ok_and(|old| old == target) {
            return Ok(());
        }
        let draft = self.root.join("link.new");
        match fs::remove_file(&draft) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => symlink(target, &draft).and_then(|()| fs::rename(&draft, link)),
        }
        .with_context(|| link.display().to_string())
    }

    /// Removes what none of `state`'s generations and projects needs, and what killed commands left.
    pub fn remove_unused(&self, _: &InstallLock, state: &State) -> Result<()> {
        let of_projects = state.projects.iter().flat_map(|project| &project.packages);
        let mut ids = BTreeSet::from_iter(of_projects.map(|&(_, id)| id));
        for &number in &state.generations {
            ids.extend(
                self.generation(number)?
                    .members()
                    .map(|(_, member)| member.id),
            );
        }
        self.remove_all_but("generations", |name| {
            name.parse().is_ok_and(|n| state.generations.contains(&n))
        });
        // Earlier releases keep their scans in `needs`.
        for folder in ["packages", "references", "needs"] {
            self.remove_all_but(folder, |name| {
                name.parse().is_ok_and(|id| ids.contains(&id))
            });
        }
        Ok(())
    }

    /// What cannot be removed only wastes space, so failures are logged.
    fn remove_all_but(&self, folder: &str, keep: impl Fn(&str) -> bool) {
        let paths =
            list_folder(&self.root.join(folder)).inspect_err(|error| log::info!("{error:#}"));
        for path in paths.unwrap_or_default() {
            if !file_stem(&path).is_some_and(&keep)
                && let Err(error) = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))
            {
                log::info!("cannot remove {}: {error}", path.display());
            }
        }
    }

    fn file(&self, folder: &str, name: impl std::fmt::Display) -> PathBuf {
        self.root.join(folder).join(format!("{name}.json"))
    }
}

fn file_stem(path: &Path) -> Option<&str> {
    path.file_stem()?.to_str()
}
