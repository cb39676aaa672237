//! Keeps the system's command from running in place of a packaged one that cannot start.
//!
//! `sh`, `env` and `make` try the next file on `PATH` when one fails to execute. So a folder after the
//! packages' has a failing script under each name for which that can happen.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use super::make_scratch_folder;
use crate::service::EnvironmentMember;
use crate::trust::Digest;

const SCRIPT_NAME: &str = ".refuse";
const SCRIPT: &str = r#"#!/bin/sh
printf 'apkg: %s: the packaged command cannot start\n  `apkg info NAME` shows what its package lacks\n' "${0##*/}" >&2
exit 127
"#;

/// The folder for these packages. `None` if they need none, or it cannot be made.
pub fn make(data: &Path, members: &[EnvironmentMember]) -> Option<PathBuf> {
    let mut commands = Vec::from_iter(
        members
            .iter()
            .flat_map(|member| &member.commands_that_may_not_start)
            .map(String::as_str),
    );
    commands.retain(|&command| command != SCRIPT_NAME && !command.contains('/'));
    commands.sort_unstable();
    commands.dedup();
    commands.first()?;
    let make = || -> io::Result<PathBuf> {
        let parent = make_scratch_folder(data)?;
        let folder = parent.join(format!(
            "guard-{}",
            Digest::of(commands.join("/").as_bytes())
        ));
        if !folder.exists() {
            let draft = tempfile::tempdir_in(&parent)?;
            let mut options = fs::File::options();
            options.write(true).create_new(true).mode(0o755);
            options
                .open(draft.path().join(SCRIPT_NAME))?
                .write_all(SCRIPT.as_bytes())?;
            commands
                .iter()
                .try_for_each(|command| symlink(SCRIPT_NAME, draft.path().join(command)))?;
            // This fails if another command has just made it.
            _ = fs::rename(draft.path(), &folder);
        }
        Ok(folder)
    };
    make()
        .inspect_err(|error| log::info!("cannot guard the commands that may not start: {error}"))
        .ok()
}
