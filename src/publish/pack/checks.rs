//! Warnings about a new package itself. Those about what it refers to are in `warnings`.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::program::{HEAD_LEN, ProgramKind, has_library_name, is_in_bin};
use super::{metadata, permissions};
use crate::error::Failure;
use crate::format::squashfs::{Body, Image};
use crate::name::FullName;
use crate::publish::versions;
use crate::references::Contents;

/// The parts of a package that are not expected to have commands.
const PARTS_WITHOUT_COMMANDS: [&str; 4] = ["libs", "dev", "doc", "data"];
/// The Go daemon crashes on an image with blocks of this size.
const GO_DAEMON_BAD_BLOCK_SIZE: u32 = 1 << 20;

/// Gives one warning for each kind of problem.
pub fn warn(contents: &Contents, name: &FullName) -> Result<()> {
    let image = contents.image;
    permissions::warn_if_unreadable(image)?;
    let part = name.as_str().split('.').nth(2).unwrap_or_default();
    if !PARTS_WITHOUT_COMMANDS.contains(&part) && metadata::commands(contents)?.is_empty() {
        warn_of_program(image)?;
    }
    versions::warn_if_misspelled(name);
    warn_if_go_daemon_fails(image);
    Ok(())
}

/// For a package without commands: names a program that could be one.
fn warn_of_program(image: &Image) -> Result<()> {
    let Some(program) = likeliest_program(image)? else {
        return Ok(());
    };
    let (path, name) = (
        program.display(),
        program.file_stem().unwrap_or_default().display(),
    );
    let prefix = program
        .ancestors()
        .nth(2)
        .filter(|it| is_in_bin(&program) && *it != "");
    let or_root = prefix.map_or(String::new(), |prefix| {
        format!(
            ", and --root {} makes that folder the package",
            prefix.display()
        )
    });
    let hint = format!("--command {name}={path} makes one{or_root}");
    log::warn!(
        "{}",
        Failure::other("the package has programs and no command").hint(hint)
    );
    Ok(())
}

/// Prefers a program in a `bin` folder, and then the one nearest the top.
fn likeliest_program(image: &Image) -> Result<Option<PathBuf>> {
    let rank = |path: &Path| (!is_in_bin(path), path.iter().count());
    let mut best: Option<PathBuf> = None;
    for entry in image.walk()? {
        let (path, inode) = entry?;
        if matches!(inode.body, Body::File(_))
            && (inode.permissions & 0o111 != 0 || is_in_bin(&path))
            && !has_library_name(&path)
            && best.as_ref().is_none_or(|best| rank(&path) < rank(best))
        {
            let mut head = Vec::new();
            image.read(&inode, 0, HEAD_LEN, &mut head)?;
            if ProgramKind::of(&head).is_some() {
                best = Some(path);
            }
        }
    }
    Ok(best)
}

fn warn_if_go_daemon_fails(image: &Image) {
    let superblock = image.superblock();
    let (cause, fix) = if !superblock.is_gzip() {
        (
            "the Go daemon cannot read this package, though apkg can",
            "compress with gzip",
        )
    } else if superblock.block_size >= GO_DAEMON_BAD_BLOCK_SIZE {
        (
            "the Go daemon crashes on this image's 1 MiB blocks, though apkg reads them",
            "make the image with `mksquashfs -b 128K`",
        )
    } else {
        return;
    };
    let hint = format!("if one uses this repository, {fix}");
    log::warn!("{}", Failure::other(cause).hint(hint));
}
