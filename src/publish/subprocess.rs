//! Running another program to its end, and showing its last lines if it fails.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::keys;
use crate::error::{Failure, WithHint};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How much of the end of the output is kept.
const MAX_BYTES: u64 = 8 << 10;
const MAX_LINES: usize = 12;

/// The program is not installed.
#[derive(Debug, thiserror::Error)]
#[error("it needs the program {0}, which is not on PATH")]
pub struct NotInstalled(pub String);

/// Runs `command` and returns the last lines of its output. If it fails, they are the error's hints.
///
/// The output goes to a file in `folder`: a pipe would keep us waiting for whatever the program
/// leaves running. `poll` is called with the process id until it ends.
pub fn run(command: &mut Command, folder: &Path, poll: &dyn Fn(u32)) -> Result<Vec<String>> {
    let program = Path::new(command.get_program()).file_name();
    let program = program.unwrap_or_default().display().to_string();
    let output = tempfile::tempfile_in(folder)?;
    command.env_remove(keys::VARIABLE).stdin(Stdio::null());
    command
        .stdout(output.try_clone()?)
        .stderr(output.try_clone()?);
    log::debug!("running {command:?}");
    let mut child = match command.spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => bail!(NotInstalled(program)),
        child => child.with_context(|| format!("cannot start {program}"))?,
    };
    let mut pause = MIN_POLL_INTERVAL;
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        poll(child.id());
        thread::sleep(pause);
        pause = MAX_POLL_INTERVAL.min(pause + MIN_POLL_INTERVAL);
    };
    let lines = last_lines(output)?;
    if !status.success() {
        let failure = Failure::other(format!("{program} failed ({status})"));
        bail!(lines.iter().fold(failure, Failure::hint));
    }
    Ok(lines)
}

/// As [`run`]. If the program is missing, the error says to install `package`.
pub fn run_with_install_hint(
    package: &str,
    command: &mut Command,
    folder: &Path,
    poll: &dyn Fn(u32),
) -> Result<Vec<String>> {
    match run(command, folder, poll) {
        Err(error) if error.is::<NotInstalled>() => Err(error).hint(format!("install {package}")),
        result => result,
    }
}

fn last_lines(mut output: File) -> io::Result<Vec<String>> {
    let start = output.metadata()?.len().saturating_sub(MAX_BYTES);
    output.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    output.take(MAX_BYTES).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let mut lines: Vec<_> = lines.map(str::to_owned).collect();
    Ok(lines.split_off(lines.len().saturating_sub(MAX_LINES)))
}
