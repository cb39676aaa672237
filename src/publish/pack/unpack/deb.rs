//! Debian packages: finding their files, and merging `usr/` into the top.
//!
//! The few `ar` headers are read here. The `ar` crate allocates whatever a header states, and
//! panics on a bad index into the table of names.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::DAMAGED;
use super::writer::{Entry, EntryKind};
use crate::publish::pack::Tree;
use crate::publish::pack::paths::{follow, normalize, relative_path};

const AR_MAGIC: &[u8] = b"!<arch>\n";
const AR_HEADER_LEN: usize = 60;
/// A package has three members, and perhaps a few signatures.
const MAX_MEMBERS: usize = 32;
/// The kernel's limit on symlinks in one path.
const MAX_LINK_DEPTH: usize = 40;

/// From a file's first bytes.
pub fn is_deb(head: &[u8]) -> bool {
    let members = head.strip_prefix(AR_MAGIC);
    members.is_some_and(|members| members.starts_with(b"debian-binary"))
}

/// Where in the file the member `data.tar` is, with whatever compression.
pub fn find_data(file: &File) -> Result<Range<u64>> {
    let mut offset = AR_MAGIC.len() as u64;
    for _ in 0..MAX_MEMBERS {
        let mut header = [0; AR_HEADER_LEN];
        file.read_exact_at(&mut header, offset).context(DAMAGED)?;
        ensure!(header.ends_with(b"`\n"), DAMAGED);
        let len: u64 = String::from_utf8_lossy(&header[48..58])
            .trim()
            .parse()
            .context(DAMAGED)?;
        let start = offset + AR_HEADER_LEN as u64;
        if header.starts_with(b"data.tar") {
            return Ok(start..start + len);
        }
        offset = start + len.next_multiple_of(2);
    }
    bail!("it has no data.tar among its first {MAX_MEMBERS} members")
}

/// Moves an entry out of `usr/`. `None` for a link that only gave a file both of its paths.
pub fn merge_usr(mut entry: Entry) -> Option<Entry> {
    let Some(old_path) = normalize(&entry.name) else {
        // The writer refuses it.
        return Some(entry);
    };
    let path = without_usr(&old_path);
    match &mut entry.kind {
        EntryKind::HardLink(target) => {
            if let Some(old_target) = normalize(target) {
                *target = without_usr(&old_target).to_owned();
            }
        }
        EntryKind::Symlink(target) => {
            let old_destination = destination(&old_path, target);
            let wanted = without_usr(&old_destination);
            if wanted == path {
                return None;
            }
            let folder = path.parent().unwrap_or(path);
            let relative = relative_path(folder, wanted);
            // One that stays below its folder is right as it is, and may lead through other links.
            if target.is_relative() && normalize(target).is_none_or(|it| it.starts_with("usr")) {
                *target = relative;
            }
        }
        _ => {}
    }
    entry.name = path.to_owned();
    Some(entry)
}

/// Makes each absolute link relative if the package has what it names. Others lead to the system.
pub fn make_links_relative(tree: &mut Tree) -> Result<()> {
    let mut links = Vec::new();
    tree.walk(|path, entry| {
        if entry.file_type()?.is_symlink() {
            let target = fs::read_link(entry.path())?;
            if target.is_absolute() {
                links.push((
                    path.to_owned(),
                    without_usr(&destination(path, &target)).to_owned(),
                ));
            }
        }
        Ok(())
    })?;
    // A link can lead through another, which must be made relative first.
    for _ in 0..MAX_LINK_DEPTH {
        let mut remaining = Vec::new();
        for (link, wanted) in &links {
            if tree.entry_at(wanted)?.is_none() {
                remaining.push((link.clone(), wanted.clone()));
                continue;
            }
            let target = relative_path(link.parent().unwrap_or(link), wanted);
            tree.edit(link, |link| {
                Ok(fs::remove_file(link).and_then(|()| symlink(target, link))?)
            })?;
        }
        if remaining.len() == links.len() {
            break;
        }
        links = remaining;
    }
    Ok(())
}

pub fn without_usr(path: &Path) -> &Path {
    path.strip_prefix("usr").unwrap_or(path)
}

/// Where a link leads on an installed system, without the leading slash.
fn destination(link: &Path, target: &Path) -> PathBuf {
    let path = follow(link.parent().unwrap_or(link), target);
    path.strip_prefix("/").unwrap_or(&path).to_owned()
}
