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

use crate::mounts::{self, MappedFile, Site, table};

/// In the data directory: copies of those files of the program that lie on a mount.
const COPIES: &str = "program";

const THIS_PROCESS: &str = "/proc/self";
const RUNNING_PROGRAM: &str = "/proc/self/exe";

/// A daemon works from `/`, where a relative path in these would mean another file.
const PATH_VARIABLES: [&str; 3] = ["SSL_CERT_FILE", "SSL_CERT_DIR", "TMPDIR"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Launch {
    program: PathBuf,
    /// Named one by one, so that the loader searches nowhere. If empty, it searches as usual.
    libraries: Vec<PathBuf>,
    /// A copy of the loader, to run the program with.
    loader: Option<PathBuf>,
    /// What relative paths start from: the loader cannot be given a library's path with a space.
    directory: PathBuf,
    /// Those of [`PATH_VARIABLES`] that are set.
    #[serde(default)]
    variables: Vec<(String, PathBuf)>,
}

/// Where this process's code lies.
pub enum Footing {
    Firm(Launch),
    /// On a mount. This starts a copy.
    Copied(Launch),
}

impl Launch {
    /// The program by the path that the user started it with, whatever lies there by now.
    pub fn as_started() -> Result<Self> {
        let given = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        let given = path::absolute(given).unwrap_or_default();
        let mut mapped = mounts::mapped_files(Path::new(THIS_PROCESS))?.into_iter();
        let running = mapped
            .find(is_program)
            .context("cannot find apkg's own program")?
            .path;
        let lasting = !given.starts_with("/proc") && !given.starts_with("/dev/fd");
        let same = fs::canonicalize(&given).is_ok_and(|found| found == running);
        Ok(Self::plain(if lasting && same { given } else { running }))
    }

    fn plain(program: PathBuf) -> Self {
        Self {
            program,
            libraries: Vec::new(),
            loader: None,
            directory: "/".into(),
            variables: PATH_VARIABLES
                .into_iter()
                .filter_map(made_absolute)
                .collect(),
        }
    }

    /// If the program has been removed, or has become a symlink, which might lead into a mount,
    /// the one that this process runs stands in for it.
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

/// A server whose code is paged in from its own mount would wait for itself.
pub fn footing(data: &Path, sites: &[&Site]) -> Result<Footing> {
    let copies = fs::canonicalize(data)?.join(COPIES);
    let table = table::read()?;
    let on_a_mount = |file: &MappedFile| {
        sites.iter().any(|site| site.covers(&file.path))
            || (table.iter()).any(|mount| mount.is_apkg() && mount.device == file.device)
    };
    let mut launch = Launch::plain(RUNNING_PROGRAM.into());
    let mut copied = false;
    for file in mounts::mapped_files(Path::new(THIS_PROCESS))? {
        let (true, Some(name)) = (file.executable, file.path.file_name()) else {
            continue;
        };
        let mut path = file.path.clone();
        if on_a_mount(&file) {
            path = copies.join(name);
            copy(&file.path, &copies, &path)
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
        true => Footing::Copied(launch),
        false => Footing::Firm(launch),
    })
}

/// `/proc/self/exe` does not tell: it is the loader if that was what was executed.
fn is_program(file: &MappedFile) -> bool {
    file.addresses.contains(&(is_program as *const () as u64))
}

fn made_absolute(variable: &str) -> Option<(String, PathBuf)> {
    let path = path::absolute(std::env::var(variable).ok()?).ok()?;
    path.to_str().is_some().then(|| (variable.to_owned(), path))
}

/// An earlier copy may be running, so it is replaced and not overwritten.
fn copy(from: &Path, directory: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let mut copy = tempfile::NamedTempFile::new_in(directory)?;
    io::copy(&mut File::open(from)?, &mut copy)?;
    (copy.as_file()).set_permissions(Permissions::from_mode(0o755))?;
    copy.persist(to)?;
    Ok(())
}
