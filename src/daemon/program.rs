//! How to start apkg again without touching a mount that only apkg can serve.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::mounts::{self, MappedFile, MountSpec, table};

/// In the data directory: copies of those files of the program that lie on a mount.
const COPIES_DIR: &str = "program";

const THIS_PROCESS: &str = "/proc/self";
const RUNNING_PROGRAM: &str = "/proc/self/exe";

/// A daemon works from `/`, where a relative path in these would mean another file.
const PATH_VARIABLES: [&str; 3] = ["SSL_CERT_FILE", "SSL_CERT_DIR", "TMPDIR"];

/// The files and variables with which to execute apkg.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LaunchSpec {
    program: PathBuf,
    /// Given in `LD_PRELOAD`, so that the loader searches no directory. If empty, it searches as
    /// usual.
    libraries: Vec<PathBuf>,
    /// A copy of the loader, to run the program with.
    loader: Option<PathBuf>,
    /// The working directory. Copied libraries are named relative to it, because a path in
    /// `LD_PRELOAD` cannot contain a space.
    directory: PathBuf,
    /// Those of [`PATH_VARIABLES`] that are set.
    #[serde(default)]
    variables: Vec<(String, PathBuf)>,
}

/// Where this process's code lies.
pub enum ExecutableLocation {
    /// No part is on an apkg mount. The value starts the same files again.
    OffMount(LaunchSpec),
    /// A part is on an apkg mount and has been copied. The value starts the copy.
    Copied(LaunchSpec),
}

impl LaunchSpec {
    /// Runs the path by which this process was started, and so picks up a program installed later.
    pub fn as_started() -> Result<Self> {
        let given = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        let given = path::absolute(given).unwrap_or_default();
        let mut mapped = mounts::mapped_files(Path::new(THIS_PROCESS))?.into_iter();
        let running = mapped
            .find(is_program)
            .context("cannot find apkg's own program")?
            .path;
        let is_stable_path = !given.starts_with("/proc") && !given.starts_with("/dev/fd");
        let same = fs::canonicalize(&given).is_ok_and(|found| found == running);
        Ok(Self::for_program(if is_stable_path && same {
            given
        } else {
            running
        }))
    }

    fn for_program(program: PathBuf) -> Self {
        Self {
            program,
            libraries: Vec::new(),
            loader: None,
            directory: "/".into(),
            variables: PATH_VARIABLES
                .into_iter()
                .filter_map(absolute_path_variable)
                .collect(),
        }
    }

    /// Falls back to this process's own executable if the program has been removed, or has become
    /// a symlink, which might lead into a mount.
    pub fn or_running_program(&self) -> Self {
        let mut launch = self.clone();
        if !fs::symlink_metadata(&self.program).is_ok_and(|found| found.is_file()) {
            (launch.program, launch.loader) = (RUNNING_PROGRAM.into(), None);
        }
        launch
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(self.loader.as_ref().unwrap_or(&self.program));
        if self.loader.is_some() {
            command.arg(&self.program);
        }
        if !self.libraries.is_empty() {
            let libraries: Vec<_> = self.libraries.iter().map(|path| path.as_os_str()).collect();
            command.env("LD_PRELOAD", libraries.join(OsStr::new(":")));
            command.env_remove("LD_LIBRARY_PATH");
        }
        command
            .envs(self.variables.clone())
            .current_dir(&self.directory);
        command
    }
}

/// Copies those of this process's program, libraries and loader that lie on an apkg mount.
///
/// A server whose code is paged in from its own mount would deadlock.
pub fn copy_off_mounts(data: &Path, specs: &[&MountSpec]) -> Result<ExecutableLocation> {
    let copies = fs::canonicalize(data)?.join(COPIES_DIR);
    let table = table::read()?;
    let on_a_mount = |file: &MappedFile| {
        specs.iter().any(|spec| spec.covers(&file.path))
            || (table.iter()).any(|mount| mount.is_apkg() && mount.device == file.device)
    };
    let mut launch = LaunchSpec::for_program(RUNNING_PROGRAM.into());
    let mut copied = false;
    for file in mounts::mapped_files(Path::new(THIS_PROCESS))? {
        let (true, Some(name)) = (file.executable, file.path.file_name()) else {
            continue;
        };
        let mut path = file.path.clone();
        if on_a_mount(&file) {
            path = copies.join(name);
            copy_atomically(&file.path, &copies, &path)
                .with_context(|| format!("cannot copy {} off the mount", file.path.display()))?;
            copied = true;
        }
        let is_copy = path.starts_with(&copies);
        if is_program(&file) {
            launch.program = path;
        } else if name.as_bytes().starts_with(b"ld-") {
            launch.loader = is_copy.then_some(path);
        } else if is_copy {
            launch.libraries.push(Path::new(".").join(name));
            launch.directory.clone_from(&copies);
        } else {
            launch.libraries.push(path);
        }
    }
    Ok(match copied {
        true => ExecutableLocation::Copied(launch),
        false => ExecutableLocation::OffMount(launch),
    })
}

/// Whether the mapping holds this very function. `/proc/self/exe` would name the loader if the
/// program was started through it.
fn is_program(file: &MappedFile) -> bool {
    file.addresses.contains(&(is_program as *const () as u64))
}

fn absolute_path_variable(variable: &str) -> Option<(String, PathBuf)> {
    let path = path::absolute(std::env::var(variable).ok()?).ok()?;
    path.to_str().is_some().then(|| (variable.to_owned(), path))
}

/// An earlier copy may be running, so it is replaced and not overwritten.
fn copy_atomically(from: &Path, directory: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let mut copy = tempfile::NamedTempFile::new_in(directory)?;
    io::copy(&mut File::open(from)?, &mut copy)?;
    (copy.as_file()).set_permissions(Permissions::from_mode(0o755))?;
    copy.persist(to)?;
    Ok(())
}
