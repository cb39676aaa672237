//! The folder into which a registry's own client downloads. With that client, the user's mirrors
//! and credentials apply.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use super::ReportBytes;
use crate::publish::repository::names_in;
use crate::publish::subprocess;

/// Runs a client to its end. The size of the largest file below `folder` is reported as progress.
pub fn run_client(command: &mut Command, folder: &Path, report: ReportBytes) -> Result<()> {
    subprocess::run(command, folder, &|_| report(largest_file(folder), None))?;
    Ok(())
}

/// The one file in `folder` whose name ends in `extension`.
pub fn only_file(folder: &Path, extension: &str) -> Result<PathBuf> {
    let mut names = names_in(folder)?;
    names.retain(|name| name.ends_with(extension));
    match &names[..] {
        [name] => Ok(folder.join(name)),
        _ => bail!("expected one {extension} file, and got {}", names.len()),
    }
}

/// Errors count as nothing: the client is creating and removing these files meanwhile.
fn largest_file(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(status) if status.is_dir() => largest_file(&entry.path()),
        status => status.map_or(0, |status| status.len()),
    };
    entries.map(size).max().unwrap_or(0)
}
