//! Starts programs from packages: finds or makes the place where their files are, sets their
//! variables, enters a namespace if they need one, and executes them.

mod automount;
mod guard;
mod handoff;
mod placement;
mod program;
mod scratch;
mod supervise;
mod temporary_mount;

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub use automount::{MountDuration, can_use_fuse, configured_base};
pub use handoff::Handoff;
pub use placement::{Launcher, NamespaceUse, Prepared};
pub use program::{NotStarted, Program, execute, is_executable};
pub use scratch::{make_scratch_folder, scratch_path};
pub use temporary_mount::{keep_mount, unmount_when_unused};

use crate::format::metadata::Metadata;
use crate::install::Key;
use crate::sandbox::{Sandbox, mount_point_of};
use crate::service::Environment;

/// What a shell searches when there is no `PATH`.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// All that a process must do before it executes a program of some packages.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Launch {
    /// The packages' folders of commands, in order of precedence.
    pub folders: Vec<PathBuf>,
    /// See `guard.rs`.
    guard: Option<PathBuf>,
    /// If this folder is on `PATH`, the packages' folders go after it and not first.
    pub path_after: Option<PathBuf>,
    variables: Vec<(String, OsString)>,
    namespace: Option<Namespace>,
}

/// What a namespace shows.
#[derive(Clone, Serialize, Deserialize)]
struct Namespace {
    /// The folder that appears under `/pkg` for each database.
    databases: Vec<(String, PathBuf)>,
    default_database: String,
    ld_so_cache: Vec<u8>,
}

impl Launch {
    /// For a process that has the packages at `/pkg` already.
    pub fn at_pkg(data: &Path, environment: &Environment) -> Self {
        Self::new(data, environment, |key| {
            mount_point_of(&key.database).join(key.name.as_str())
        })
    }

    /// `root_of` gives each package's folder.
    fn new(data: &Path, environment: &Environment, root_of: impl Fn(&Key) -> PathBuf) -> Self {
        let members = &environment.members;
        let relocate = |folder: &PathBuf| {
            let moved = members.iter().find_map(|member| {
                let at_pkg = mount_point_of(&member.key.database).join(member.key.name.as_str());
                Some(root_of(&member.key).join(folder.strip_prefix(at_pkg).ok()?))
            });
            moved.unwrap_or_else(|| folder.clone())
        };
        // Of two values for one variable, the later is set.
        let variables = members.iter().rev().flat_map(|member| {
            let metadata = Metadata {
                env: member.variables.clone(),
                ..Metadata::default()
            };
            metadata.env_at(&root_of(&member.key))
        });
        Self {
            folders: environment.path.iter().map(relocate).collect(),
            guard: guard::make(data, members),
            variables: variables.collect(),
            ..Self::default()
        }
    }

    /// The variables to set, with `PATH` last.
    pub fn variables(&self) -> Result<Vec<(String, OsString)>> {
        let ours = Vec::from_iter(self.folders.iter().chain(&self.guard).cloned());
        let mut path = inherited_path();
        // Tools that start each other would otherwise make it ever longer.
        path.retain(|folder| !ours.contains(folder));
        let after = self
            .path_after
            .as_ref()
            .and_then(|after| path.iter().position(|folder| folder == after));
        let position = after.map_or(0, |position| position + 1);
        path.splice(position..position, ours);
        let path = env::join_paths(path).context("a package's folder cannot stand in PATH")?;
        Ok([self.variables.clone(), vec![("PATH".into(), path)]].concat())
    }

    /// The file that `command` means: a package's if one has it, and else the first on `PATH`.
    pub fn find(&self, command: &OsStr) -> Result<Program, NotStarted> {
        program::find(command, &self.folders)
    }

    /// Replaces this process with `command`, so that status, signals and terminal are its own.
    /// Returns only with the reason why that failed.
    ///
    /// If a namespace is to be entered, the process must have only one thread.
    pub fn execute(&self, command: &OsStr, arguments: &[OsString]) -> anyhow::Error {
        let attempt = || -> Result<NotStarted> {
            if let Some(Namespace {
                databases,
                default_database,
                ld_so_cache,
            }) = &self.namespace
            {
                Sandbox::enter()?.mount_databases(databases, default_database, ld_so_cache)?;
            }
            Ok(execute(&self.find(command)?, arguments, &self.variables()?))
        };
        attempt().map_or_else(|error| error, Into::into)
    }
}

/// The folders of this process's `PATH`.
pub fn inherited_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or(DEFAULT_PATH.into())).collect()
}
