//! The installed set on disk. It is apart from the catalogs, so that it survives them.
//!
//! ```text
//! DATA/profile -> installed/current/profile
//! DATA/installed/current -> states/STAMP      replacing this link commits a change
//!                states/STAMP/state.json, profile/
//!                generations/NUMBER.json
//!                packages/ID.json             the record of each package in any generation
//!                needs/ID.json                what a scan found; can be made again
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::generation::Generation;
use super::needs::Needs;
use super::profile::Exports;
use super::progress::Reporter;
use super::step::Step;
use crate::atomic;
use crate::format::apdb::Record;
use crate::trust::Digest;

const FORMAT: u32 = 1;
const TURN_RETRY: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[error("a newer release of apkg wrote it; upgrade apkg, or pass another --data")]
struct Newer;

#[derive(Default, Serialize, Deserialize)]
pub struct State {
    /// 0 is the empty set before the first install.
    pub current: u64,
    /// The highest number so far. None is given twice.
    pub newest: u64,
    pub generations: BTreeSet<u64>,
    /// Where each database was last mounted.
    pub mount_points: BTreeMap<String, PathBuf>,
    pub steps: Vec<Step>,
}

#[derive(Serialize, Deserialize)]
pub struct Shelved {
    pub record: Record,
    pub exports: Exports,
}

/// The right to change what is installed. One command has it at a time.
pub struct Turn {
    _lock: File,
}

#[derive(Clone)]
pub struct Shelf {
    data: PathBuf,
    root: PathBuf,
}

pub fn profile_of(data: &Path) -> PathBuf {
    data.join("profile")
}

impl Shelf {
    pub fn new(data: &Path) -> Self {
        Self {
            data: data.to_owned(),
            root: data.join("installed"),
        }
    }

    pub fn check_version(&self) -> Result<()> {
        match self.state() {
            Err(error) if error.is::<Newer>() => Err(error),
            _ => Ok(()),
        }
    }

    /// Names the current state. Empty if there is none.
    pub fn stamp(&self) -> String {
        let target = fs::read_link(self.root.join("current")).unwrap_or_default();
        target
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub fn state(&self) -> Result<State> {
        loop {
            let stamp = self.stamp();
            if stamp.is_empty() {
                return Ok(State::default());
            }
            let state = load(&self.root.join("states").join(&stamp).join("state.json"));
            // Other commands may have replaced and removed it meanwhile.
            if state.is_ok() || self.stamp() == stamp {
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

    pub fn package(&self, id: &Digest) -> Result<Shelved> {
        load(&self.file("packages", id))
    }

    pub fn package_ids(&self) -> BTreeSet<Digest> {
        let files = fs::read_dir(self.root.join("packages"))
            .into_iter()
            .flatten()
            .flatten();
        files
            .filter_map(|file| stem(&file.path())?.parse().ok())
            .collect()
    }

    pub fn needs(&self, id: &Digest) -> Option<Needs> {
        load(&self.file("needs", id)).ok()
    }

    pub fn save_needs(&self, id: &Digest, needs: &Needs) -> Result<()> {
        save(&self.file("needs", id), needs)
    }

    pub fn save_generation(&self, _: &Turn, number: u64, generation: &Generation) -> Result<()> {
        save(&self.file("generations", number), generation)
    }

    pub fn save_package(&self, _: &Turn, package: &Shelved) -> Result<()> {
        save(&self.file("packages", package.record.id), package)
    }

    pub fn try_turn(&self) -> Result<Option<Turn>> {
        let attempt = || {
            fs::create_dir_all(&self.root)?;
            let file = File::create(self.root.join("lock"))?;
            match file.try_lock() {
                Ok(()) => Ok(Some(Turn { _lock: file })),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        attempt().with_context(|| self.root.display().to_string())
    }

    /// Waits for the command that has the turn, all of whose own waits have limits.
    pub fn turn(&self, reporter: &mut Reporter<'_>) -> Result<Turn> {
        loop {
            if let Some(turn) = self.try_turn()? {
                return Ok(turn);
            }
            reporter.busy("waiting for another apkg command".into())?;
            std::thread::sleep(TURN_RETRY);
        }
    }

    /// Makes `state` current, with the profile that `link` makes, in one step.
    pub fn commit(
        &self,
        _: &Turn,
        state: &State,
        link: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<()> {
        let previous = self.stamp();
        let stamp = format!("{}-{:016x}", state.current, getrandom::u64()?);
        let target = Path::new("states").join(&stamp);
        let directory = self.root.join(&target);
        let switch = || -> Result<()> {
            fs::create_dir_all(&directory)?;
            link(&directory.join("profile"))?;
            save(&directory.join("state.json"), state)?;
            File::open(self.root.join("states"))?.sync_all()?;
            self.place_link(
                Path::new("installed/current/profile"),
                &profile_of(&self.data),
            )?;
            self.place_link(&target, &self.root.join("current"))?;
            Ok(File::open(&self.root)?.sync_all()?)
        };
        let switched = switch()
            .with_context(|| format!("cannot record the change in {}", self.root.display()));
        // The previous profile stays for the programs that are just walking through it.
        let current = self.stamp();
        self.sweep_folder("states", |name| name == current || name == previous);
        switched
    }

    fn place_link(&self, target: &Path, link: &Path) -> Result<()> {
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

    /// Removes what none of `state`'s generations needs, and what killed commands left.
    pub fn sweep(&self, _: &Turn, state: &State) -> Result<()> {
        let mut ids = BTreeSet::new();
        for &number in &state.generations {
            ids.extend(
                self.generation(number)?
                    .members()
                    .map(|(_, member)| member.id),
            );
        }
        self.sweep_folder("generations", |name| {
            name.parse().is_ok_and(|n| state.generations.contains(&n))
        });
        for folder in ["packages", "needs"] {
            self.sweep_folder(folder, |name| {
                name.parse().is_ok_and(|id| ids.contains(&id))
            });
        }
        Ok(())
    }

    fn sweep_folder(&self, folder: &str, keep: impl Fn(&str) -> bool) {
        for entry in fs::read_dir(self.root.join(folder))
            .into_iter()
            .flatten()
            .flatten()
        {
            let path = entry.path();
            if !stem(&path).is_some_and(&keep)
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

fn stem(path: &Path) -> Option<&str> {
    path.file_stem()?.to_str()
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    content: T,
}

fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let read = || -> Result<T> {
        let bytes = fs::read(path)?;
        if serde_json::from_slice(&bytes).is_ok_and(|Version { format }| format > FORMAT) {
            return Err(Newer.into());
        }
        let file: Versioned<T> = serde_json::from_slice(&bytes).context(
            "it is damaged; restore it, or remove the folder `installed` and install again",
        )?;
        Ok(file.content)
    };
    read().with_context(|| path.display().to_string())
}

fn save(path: &Path, content: &impl Serialize) -> Result<()> {
    let write = || -> io::Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        atomic::write(
            path,
            &serde_json::to_vec(&Versioned {
                format: FORMAT,
                content,
            })?,
        )
    };
    write().with_context(|| path.display().to_string())
}
