//! Runs a prepared launch, in this process or through a new apkg process.
//!
//! A new one is needed to enter a user namespace, which a process with threads may not, and when this
//! process has to stay to unmount afterwards.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, getppid, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::temporary_mount::INSIDE_VARIABLE;
use super::{Launch, NotStarted, Prepared, make_scratch_folder, supervise};
use crate::error::Failure;

/// What `apkg launch FILE -- COMMAND` reads from the file.
#[derive(Serialize, Deserialize)]
pub struct Handoff {
    launch: Launch,
    /// The process that waits for the command.
    supervisor: Option<u32>,
    /// Whether any failure means that the command cannot be had.
    is_shim: bool,
}

impl Prepared {
    /// Runs the command. Returns its exit status only if this process had to wait for it.
    pub fn run(self, command: &OsStr, arguments: &[OsString], is_shim: bool) -> Result<u8> {
        let Self {
            launch,
            temporary_mount,
            data,
            ..
        } = self;
        if launch.namespace.is_none() && temporary_mount.is_none() {
            return Err(launch.execute(command, arguments));
        }
        let supervisor = temporary_mount.as_ref().map(|_| std::process::id());
        let file = Handoff {
            launch,
            supervisor,
            is_shim,
        }
        .save(&data);
        let file = file.context("cannot write a temporary file")?;
        let mut apkg = Command::new(std::env::current_exe()?);
        apkg.arg("launch")
            .arg(&file)
            .arg("--")
            .arg(command)
            .args(arguments);
        let ended = match temporary_mount {
            None => Err(apkg.exec()),
            Some(_) => supervise::run(apkg.env(INSIDE_VARIABLE, "1")),
        };
        _ = fs::remove_file(file);
        drop(temporary_mount);
        Ok(supervise::end_like(
            ended.context("cannot start the command")?,
        ))
    }
}

impl Handoff {
    fn save(&self, data: &Path) -> Result<PathBuf> {
        // The data directory can be another user's.
        let file = make_scratch_folder(data).and_then(NamedTempFile::new_in);
        let file = file.or_else(|_| NamedTempFile::new())?;
        fs::write(file.path(), serde_json::to_vec(self)?)?;
        Ok(file.into_temp_path().keep()?)
    }

    /// Reads and removes `file`, and executes the command. Returns only with the reason why that failed.
    pub fn execute(file: &Path, command: &OsStr, arguments: &[OsString]) -> anyhow::Error {
        let attempt = || -> Result<anyhow::Error> {
            let handoff: Self = serde_json::from_slice(&fs::read(file)?)?;
            fs::remove_file(file)?;
            if let Some(supervisor) = handoff.supervisor {
                // SIGKILL cannot be forwarded.
                set_parent_process_death_signal(Some(Signal::KILL))?;
                let parent = getppid().map(|pid| pid.as_raw_pid().cast_unsigned());
                ensure!(parent == Some(supervisor), "`apkg run` has ended");
            }
            let error = handoff.launch.execute(command, arguments);
            Ok(match handoff.is_shim {
                true => NotStarted::unavailable(Failure::of(&error)).into(),
                false => error,
            })
        };
        attempt().unwrap_or_else(|error| error.context(file.display().to_string()))
    }
}
