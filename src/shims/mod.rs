//! Shims: links on `PATH` that lead to this program, which then starts the right version of a command.
//!
//! A start first looks for the result of an earlier one (`cache.rs`), which takes a few system calls
//! and neither the catalog nor the daemon. Only if there is none does it decide (`choice.rs`).

mod cache;
mod choice;
mod folder;
mod system;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

pub use choice::{Choice, choose};
pub use folder::{folder, forget_removed_projects, update};
pub use system::find as find_on_system;

use crate::daemon::Watch;
use crate::error::Failure;
use crate::launch::{self, Launcher, MountDuration, NamespaceUse, Prepared};
use crate::service::{Request, Response};
use cache::{CacheFile, Entry};

/// Whether this process's `PATH` has the shims of `data`.
pub fn are_on_path(data: &Path) -> bool {
    launch::inherited_path().contains(&folder(data))
}

/// One start of a command through a shim.
pub struct Shim {
    pub data: PathBuf,
    pub command: OsString,
}

impl Shim {
    /// The shim through which this process was started, if it was.
    pub fn of_this_process() -> Option<Self> {
        let executed = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        // When a script's `#!` line names the shim, the executed file is the script.
        let interpreter = || {
            env::args_os()
                .next()
                .filter(|name| name.as_bytes().contains(&b'/') && name != executed)
        };
        folder::shim_at(executed).or_else(|| folder::shim_at(interpreter()?.as_ref()))
    }

    /// Executes what the last start under the same conditions did. Returns if there is no such result,
    /// or if it no longer works.
    pub fn execute_if_cached(&self, arguments: &[OsString]) {
        match CacheFile::of(self).and_then(|file| file.load()) {
            Some(Entry::System) => drop(system::execute(&self.command, arguments)),
            Some(Entry::Packaged(placed)) => {
                launch::keep_mount(&self.data);
                if placed.is_still_valid() {
                    drop(placed.launch.execute(&self.command, arguments));
                }
            }
            None => {}
        }
    }

    /// Decides which package provides the command, puts it in place, and caches the result. `None`
    /// if the command is the system's.
    pub fn prepare(
        &self,
        launcher: &mut Launcher<'_>,
        ask: &dyn Fn(Request) -> Result<Response>,
        watch: Watch<'_>,
    ) -> Result<Option<Prepared>> {
        let cache_file = CacheFile::of(self);
        let save = |entry: Option<Entry>| {
            // Not if the project or the installed set changed meanwhile: the entry may be for either state.
            if let (Some(file), Some(entry)) = (
                cache_file
                    .as_ref()
                    .filter(|&file| Some(file) == CacheFile::of(self).as_ref()),
                entry,
            ) {
                file.save(&self.data, &entry);
            }
        };
        let choice = choose(&self.data, &self.command.to_string_lossy(), ask)?;
        let request = match &choice {
            Choice::System => {
                save(Some(Entry::System));
                return Ok(None);
            }
            Choice::Project {
                project,
                tool,
                dependencies,
            } => {
                // A pull may have brought tools that have no shims yet.
                update(&self.data, Some(project));
                Request::LockedEnvironment(
                    std::iter::once(&**tool)
                        .chain(dependencies)
                        .cloned()
                        .collect(),
                )
            }
            Choice::Installed(key) => {
                launcher.db = Some(key.database.clone());
                Request::Environment(vec![key.name.to_string()])
            }
        };
        let mut prepared = launcher.prepare(
            request,
            NamespaceUse::IfNeeded,
            MountDuration::UntilUnmounted,
            watch,
        )?;
        let program = prepared
            .launch
            .find(&self.command)
            .ok()
            .filter(|program| program.is_packaged);
        let Some(program) = program else {
            // If a folder cannot be read, that is the better explanation.
            prepared.launch.find(&self.command)?;
            bail!(
                Failure::other("its package has no such command")
                    .hint("`apkg lock --upgrade` corrects a lock")
            );
        };
        // An installed program, such as an editor, must start the projects' versions of commands, so
        // the shims stay first on `PATH`. Not for a script, which must find its own interpreter.
        if matches!(choice, Choice::Installed(_)) && !program.header().starts_with(b"#!") {
            prepared.launch.path_after = Some(folder(&self.data));
        }
        save(Entry::of(&prepared));
        Ok(Some(prepared))
    }

    /// Executes the command from the rest of `PATH`. Returns only with the reason why that failed.
    pub fn execute_from_system(&self, arguments: &[OsString]) -> anyhow::Error {
        system::execute(&self.command, arguments).into()
    }
}
