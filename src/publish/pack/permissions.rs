//! Files that only their owner can use, as after building with `umask 077`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::tree::{Tree, set_mode};
use crate::error::Failure;
use crate::format::squashfs::{Body, Image};

/// The mode with which everybody can read the file, and run or enter it if its owner can.
fn world_readable(mode: u32, is_directory: bool) -> u32 {
    let is_executable = is_directory || mode & 0o100 != 0;
    mode | if is_executable { 0o555 } else { 0o444 }
}

/// `--world-readable`.
pub fn make_world_readable(tree: &mut Tree) -> Result<()> {
    let mut changes = Vec::new();
    let mut check = |path: &Path, status: std::fs::Metadata| {
        let mode = world_readable(status.mode(), status.is_dir());
        if mode != status.mode() && (status.is_dir() || status.is_file()) {
            changes.push((path.to_owned(), mode));
        }
    };
    check(Path::new(""), tree.root().metadata()?);
    tree.walk(|path, entry| {
        check(path, entry.metadata()?);
        Ok(())
    })?;
    for (path, mode) in changes {
        tree.make_private()?;
        set_mode(&tree.root().join(path), mode)?;
    }
    Ok(())
}

/// Warns once if other users cannot read some files or folders.
pub fn warn_if_unreadable(image: &Image) -> Result<()> {
    let top = Ok((PathBuf::new(), image.root()?));
    let below = image
        .walk()?
        .filter(|entry| !matches!(entry, Ok((path, _)) if path == ""));
    let (mut count, mut first) = (0u64, None);
    for entry in [top].into_iter().chain(below) {
        let (path, inode) = entry?;
        let mode = u32::from(inode.permissions);
        let lacking = world_readable(mode, inode.is_directory()) & !mode;
        if lacking & 0o007 != 0 && (inode.is_directory() || matches!(inode.body, Body::File(_))) {
            count += 1;
            first.get_or_insert(path);
        }
    }
    if let Some(first) = first {
        let example = match first == Path::new("") {
            true => "its top folder".into(),
            false => first.to_string_lossy(),
        };
        let cause = format!(
            "other users cannot read or run {count} of the package's files, such as {example}"
        );
        log::warn!(
            "{}",
            Failure::other(cause).hint("--world-readable lets them")
        );
    }
    Ok(())
}
