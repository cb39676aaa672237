//! A project's two files: `apkg.toml` asks for tools, and `apkg.lock` names the exact packages.
//!
//! Nothing here needs a catalog, so a shim can use it on every start.

mod changes;
mod edit;
mod lock;
mod lock_format;
mod manifest;
mod merge_rule;
mod relock;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail};

pub use changes::LockChanges;
pub use edit::ProjectEditor;
pub use lock::{Dependency, Lock, LockedPackage, Reference};
pub use manifest::Tool;
pub use relock::{LockRequest, NewLock};

use crate::error::Failure;
use crate::name::Platform;
use crate::text::Escaped;
use crate::toml_file::TextFile;

const MANIFEST_NAME: &str = "apkg.toml";
const LOCK_NAME: &str = "apkg.lock";
/// Room for about 2,000 locked packages.
const MAX_FILE: u64 = 512 << 10;

/// A directory with an `apkg.toml`.
#[derive(Clone, Debug)]
pub struct Project {
    directory: PathBuf,
}

impl Project {
    /// The project in the working directory, or the nearest above it. Reads no file.
    pub fn current() -> Result<Option<Self>> {
        // A working directory that was deleted is in no project.
        env::current_dir().map_or(Ok(None), |start| Self::find(&start))
    }

    /// As [`Self::current`], for commands that need one.
    pub fn required() -> Result<Self> {
        let cause = format!("there is no {MANIFEST_NAME} in this folder or above it");
        Ok(Self::current()?.ok_or(Failure::other(cause).hint("`apkg use NAME` makes one"))?)
    }

    /// As [`Self::current`], or else a new one in the working directory.
    pub fn current_or_new() -> Result<Self> {
        let start = env::current_dir().context("the working directory")?;
        Ok(Self::find(&start)?.unwrap_or(Self::at(&start)))
    }

    fn find(start: &Path) -> Result<Option<Self>> {
        for directory in start.ancestors() {
            let manifest = directory.join(MANIFEST_NAME);
            match fs::symlink_metadata(&manifest) {
                Ok(_) => return Ok(Some(Self::at(directory))),
                // A directory that the user may not enter, as after `su`, is not their project.
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::PermissionDenied
                    ) => {}
                Err(error) => return Err(error).with_context(|| manifest.display().to_string()),
            }
        }
        Ok(None)
    }

    fn at(directory: &Path) -> Self {
        Self {
            directory: directory.to_owned(),
        }
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.directory.join(MANIFEST_NAME)
    }

    pub fn lock_path(&self) -> PathBuf {
        self.directory.join(LOCK_NAME)
    }

    /// The tools that `apkg.toml` asks for.
    fn tools(&self) -> Result<Vec<Tool>> {
        let path = self.manifest_path();
        let read = || manifest::parse(&read_file(&path)?.context("there is no such file")?.text);
        read().with_context(|| path.display().to_string())
    }

    /// `None` if there is no lock file.
    pub fn read_lock(&self) -> Result<Option<Lock>> {
        let path = self.lock_path();
        let read = || {
            read_file(&path)?
                .map(|file| lock_format::parse(&file.text))
                .transpose()
        };
        read().with_context(|| path.display().to_string())
    }

    /// The lock, if it agrees with `apkg.toml`.
    pub fn agreeing_lock(&self) -> Result<Lock> {
        let (tools, lock) = (self.tools()?, self.read_lock()?.unwrap_or_default());
        self.require_none(&lock.differences(&tools))?;
        Ok(lock)
    }

    /// The lock, if it agrees with `apkg.toml` and has every tool for this machine.
    pub fn usable_lock(&self) -> Result<Lock> {
        let (tools, lock) = (self.tools()?, self.read_lock()?.unwrap_or_default());
        self.require_none(&lock.differences(&tools))?;
        tools
            .iter()
            .try_for_each(|tool| self.require_host_package(&lock, tool))?;
        Ok(lock)
    }

    /// The locked tool that has `command`, and all that it needs. `None` means that the command
    /// is not the project's.
    ///
    /// A tool that is not locked could have any command, so it is an error for every command that
    /// no locked tool has.
    pub fn provider(&self, command: &str) -> Result<Option<(LockedPackage, Vec<LockedPackage>)>> {
        let (tools, lock) = (self.tools()?, self.read_lock()?.unwrap_or_default());
        let (on_host, anywhere) = (lock.tools(Platform::host()), lock.packages());
        let mut with_command = on_host
            .chain(anywhere)
            .filter(|package| package.commands.iter().any(|name| name == command));
        let found = with_command
            .find_map(|package| Some((package, tools.iter().find(|tool| package.is_for(tool))?)));
        let Some((package, tool)) = found else {
            let differences = tools.iter().flat_map(|tool| lock.differences_from(tool));
            self.require_none(&Vec::from_iter(differences))?;
            return Ok(None);
        };
        self.require_none(&lock.differences_from(tool))?;
        self.require_none(&lock.contradictions(Platform::host()))?;
        self.require_host_package(&lock, tool)?;
        let dependencies = lock
            .dependencies(package)
            .filter(|_| package.platform == Platform::host());
        Ok(dependencies.map(|dependencies| (package.clone(), dependencies)))
    }

    /// The bytes of `apkg.toml` and of the lock, which are empty if there is none.
    pub fn file_contents(&self) -> io::Result<[Vec<u8>; 2]> {
        let read = |path: PathBuf| {
            let mut bytes = Vec::with_capacity(16 << 10);
            // Opening a FIFO would block.
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path)?;
            file.take(MAX_FILE + 1)
                .read_to_end(&mut bytes)
                .map(|_| bytes)
        };
        let lock = match read(self.lock_path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            lock => lock?,
        };
        Ok([read(self.manifest_path())?, lock])
    }

    /// Whether either file has one of `words`, or cannot be read. For files that do not parse.
    pub fn mentions(&self, words: &[&str]) -> bool {
        let separates = |c: char| !c.is_alphanumeric() && !"-_+".contains(c);
        let has_word = |text: &str| {
            words.iter().any(|word| {
                text.contains(&format!("\"{word}\"")) || text.split(separates).any(|it| it == *word)
            })
        };
        let files = [self.manifest_path(), self.lock_path()].map(|path| read_file(&path));
        files.iter().any(|file| {
            file.as_ref().map_or(true, |file| {
                file.as_ref().is_some_and(|file| has_word(&file.text))
            })
        })
    }

    /// Fails with the lock's `differences` from `apkg.toml`, if there are any.
    fn require_none(&self, differences: &[String]) -> Result<()> {
        if differences.is_empty() {
            return Ok(());
        }
        let path = self.lock_path();
        let state = if path.exists() {
            "is out of date"
        } else {
            "is missing"
        };
        let cause = format!(
            "{} {state}: {}",
            path.display(),
            Escaped(&differences.join("; "))
        );
        bail!(Failure::other(cause).hint("run `apkg lock`"))
    }

    fn require_host_package(&self, lock: &Lock, tool: &Tool) -> Result<()> {
        let host = Platform::host();
        if lock.platforms_of(tool).contains(&host) {
            return Ok(());
        }
        let cause = format!(
            "{} has no package of {tool} for {host}",
            self.lock_path().display()
        );
        bail!(Failure::other(cause).hint("once one is published, `apkg lock` adds it"))
    }
}

/// Reads a project's file. `None` if it does not exist.
fn read_file(path: &Path) -> Result<Option<TextFile>> {
    match fs::metadata(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        // Opening a FIFO would block.
        Ok(file) if !file.is_file() => bail!("it is not a regular file"),
        _ => TextFile::read(path, MAX_FILE).map(Some),
    }
}
