//! What a shim asks about the installed packages. These read a few files, and open no catalog.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::generation::Key;
use super::state_dir::{StateDir, profile_path};

/// Differs after every change to what is installed.
pub fn state_id(data: &Path) -> Result<String> {
    StateDir::new(data).state_id()
}

/// Where each database was mounted last.
pub fn last_mount_points(data: &Path) -> Result<BTreeMap<String, PathBuf>> {
    Ok(StateDir::new(data).state()?.mount_points)
}

/// The installed package to which the profile links `command`.
pub fn installed_provider(data: &Path, command: &str) -> Result<Option<Key>> {
    let link = profile_path(data).join("bin").join(command);
    let target = match fs::read_link(&link) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        target => target.with_context(|| link.display().to_string())?,
    };
    let root = target.ancestors().nth(2).unwrap_or(&target);
    let state_dir = StateDir::new(data);
    let wanted = state_dir.generation(state_dir.state()?.current)?.wanted;
    let key = wanted
        .into_iter()
        .map(|wanted| wanted.key)
        .find(|key| root.ends_with(key.name.as_str()));
    key.map(Some)
        .context("what is installed has just changed; try again")
}
