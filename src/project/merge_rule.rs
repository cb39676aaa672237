//! The line in `.gitattributes` that lets git merge two branches' locks.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::LOCK_NAME;

pub const GIT_ATTRIBUTES: &str = ".gitattributes";

/// In a git work tree, tells git to keep both sides' lines of the lock. Without that, two branches
/// that add neighbouring lines conflict. Returns the file, unless it has a rule for the lock already.
pub fn add(directory: &Path) -> std::io::Result<Option<PathBuf>> {
    let path = directory.join(GIT_ATTRIBUTES);
    if !directory
        .ancestors()
        .any(|folder| folder.join(".git").exists())
    {
        return Ok(None);
    }
    let old = match fs::symlink_metadata(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        Ok(file) if !file.is_file() => {
            return Err(std::io::Error::other("it is not a regular file"));
        }
        _ => fs::read(&path)?,
    };
    let has_rule = |line: &str| line.contains(LOCK_NAME) && line.contains("merge");
    if String::from_utf8_lossy(&old).lines().any(has_rule) {
        return Ok(None);
    }
    let line_end = if old.is_empty() || old.ends_with(b"\n") {
        ""
    } else {
        "\n"
    };
    let mut file = File::options().append(true).create(true).open(&path)?;
    file.write_all(format!("{line_end}{LOCK_NAME} merge=union\n").as_bytes())?;
    Ok(Some(path))
}
