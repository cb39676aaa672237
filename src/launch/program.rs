//! Finds the file that a command means, and executes that file and no other.
//!
//! `execvp` is not used: when a file cannot start, it tries the next of that name on `PATH`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use crate::error::Failure;
use crate::sys;

/// As a shell has them.
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// A command could not be started.
#[derive(Debug, thiserror::Error)]
#[error("{failure}")]
pub struct NotStarted {
    /// The exit status to end with.
    pub status: u8,
    failure: Failure,
}

impl NotStarted {
    /// The command cannot be had, which is status 127.
    pub fn unavailable(failure: Failure) -> Self {
        Self {
            status: NOT_FOUND,
            failure,
        }
    }
}

/// A file to execute.
pub struct Program {
    pub path: PathBuf,
    /// Its first argument.
    pub name: OsString,
    pub is_packaged: bool,
}

impl Program {
    /// A file of the system that is told its full path.
    pub fn at(path: PathBuf) -> Self {
        Self {
            name: path.clone().into(),
            path,
            is_packaged: false,
        }
    }

    /// The file's first bytes, or none if it cannot be read.
    pub fn header(&self) -> Vec<u8> {
        let mut header = Vec::new();
        _ = File::open(&self.path).and_then(|file| file.take(256).read_to_end(&mut header));
        header
    }

    /// Explains the `error` of executing it.
    pub fn not_started(&self, error: io::Error) -> NotStarted {
        let (path, is_missing) = (self.path.display(), error.kind() == ErrorKind::NotFound);
        let failure = match (is_missing, fs::read_link(&self.path)) {
            (true, _) if self.path.is_file() => {
                let header = self.header();
                let line = header
                    .strip_prefix(b"#!")
                    .and_then(|rest| rest.split(|&byte| byte == b'\n').next());
                let line = line
                    .map(|line| format!(" ({})", String::from_utf8_lossy(line).trim_matches(' ')));
                Failure::other(format!(
                    "{path}: its interpreter is missing{}",
                    line.unwrap_or_default()
                ))
            }
            (true, Ok(target)) => Failure::other(format!(
                "{path}: it links to {}, which is missing",
                target.display()
            )),
            _ => Failure::other(error).about(path),
        };
        match (self.is_packaged, is_missing) {
            (true, true) => NotStarted::unavailable(
                failure.hint("`apkg info NAME` shows what its package lacks"),
            ),
            (false, false) => NotStarted {
                status: NOT_EXECUTABLE,
                failure,
            },
            _ => NotStarted::unavailable(failure),
        }
    }
}

/// Looks in the packages' `folders`, and only then on `PATH`. A folder that cannot be read is an error.
pub fn find(command: &OsStr, folders: &[PathBuf]) -> Result<Program, NotStarted> {
    if command.as_bytes().contains(&b'/') {
        return Ok(Program::at(command.into()));
    }
    for folder in folders {
        let program = Program {
            is_packaged: true,
            ..Program::at(folder.join(command))
        };
        let package = folder.parent().unwrap_or(folder);
        let error = match fs::symlink_metadata(&program.path) {
            Ok(status) if status.is_dir() => continue,
            Ok(_) => return Ok(program),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
                ) =>
            {
                match fs::metadata(package) {
                    Ok(_) => continue,
                    Err(error) => error,
                }
            }
            Err(error) => error,
        };
        let failure = Failure::other(format!("cannot read {}: {error}", package.display()));
        return Err(NotStarted::unavailable(
            failure.hint("apkg.log in the data directory has the cause"),
        ));
    }
    let candidates = Vec::from_iter(
        super::inherited_path()
            .into_iter()
            .map(|folder| Path::new(".").join(folder).join(command)),
    );
    let found = candidates.iter().find(|path| is_executable(path));
    let Some(path) = found.or_else(|| candidates.iter().find(|path| path.is_file())) else {
        let command = command.display();
        let failure = Failure::other(format!("{command}: no such command"));
        return Err(NotStarted::unavailable(
            failure.hint(format!("`apkg which {command}` finds its package")),
        ));
    };
    Ok(Program {
        name: command.to_owned(),
        ..Program::at(path.clone())
    })
}

/// Whether a search of `PATH` would stop at this file.
pub fn is_executable(path: &Path) -> bool {
    rustix::fs::access(path, Access::EXEC_OK).is_ok() && path.is_file()
}

/// Replaces this process, with `variables` set over its own. Returns only if that fails.
pub fn execute(
    program: &Program,
    arguments: &[OsString],
    variables: &[(String, OsString)],
) -> NotStarted {
    let mut all = BTreeMap::from_iter(std::env::vars_os());
    all.extend(
        variables
            .iter()
            .map(|(name, value)| (name.into(), value.clone())),
    );
    let all = Vec::from_iter(
        all.into_iter()
            .map(|(name, value)| [name, value].join(OsStr::new("="))),
    );
    let start =
        |path: &Path, first: &[OsString]| sys::execute(path, &[first, arguments].concat(), &all);
    let mut error = start(&program.path, std::slice::from_ref(&program.name));
    // A script without a `#!` line is for the shell, as everywhere.
    if error.raw_os_error() == Some(libc::ENOEXEC) && !program.header().contains(&0) {
        error = start(
            "/bin/sh".as_ref(),
            &["/bin/sh".into(), program.path.clone().into()],
        );
    }
    program.not_started(error)
}
