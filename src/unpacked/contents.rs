//! The file `.contents`, by which a tree is checked after a reboot or a copy.
//!
//! Unpacking does not wait for the disk, as `tar` does not, so a power failure can leave empty files.
//! A CI cache can lose modes and symlinks. The first line says where and in which boot the tree was
//! last found complete, the second lists its packages' ids, and the rest is `MODE SIZE PATH\0`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::LOCK_FILE;
use crate::atomic::Draft;
use crate::boot;
use crate::trust::Digest;

const FILE: &str = ".contents";
/// The file's type, and whether its owner may execute it.
const MODE_MASK: u32 = 0o170100;

/// Records the packages' ids, and `paths` from the tree's top as they are now.
pub fn write(tree: &Path, ids: &[Digest], paths: &[PathBuf]) -> io::Result<()> {
    let ids = Vec::from_iter(ids.iter().map(Digest::to_string));
    let mut rest = format!("{}\n", ids.join(" ")).into_bytes();
    for path in paths {
        rest.extend(entry(tree, path)?);
        rest.push(0);
    }
    save(tree, &rest)
}

/// `None` if the file is missing or damaged.
pub fn package_ids(tree: &Path) -> Option<Vec<Digest>> {
    let line = BufReader::new(File::open(tree.join(FILE)).ok()?)
        .lines()
        .nth(1)?
        .ok()?;
    line.split(' ').map(|id| id.parse().ok()).collect()
}

/// Whether the tree has all its files. They are looked at once for each boot and each copy.
pub fn is_complete(tree: &Path) -> bool {
    let check = || -> io::Result<bool> {
        let (mut file, mut first) = (BufReader::new(File::open(tree.join(FILE))?), String::new());
        file.read_line(&mut first)?;
        if first == stamp(tree)? {
            return Ok(true);
        }
        let mut rest = Vec::new();
        io::copy(&mut file, &mut rest)?;
        let entries = rest
            .splitn(2, |&byte| byte == b'\n')
            .nth(1)
            .unwrap_or_default();
        let is_intact = |recorded: &[u8]| {
            let path = recorded
                .splitn(3, |&byte| byte == b' ')
                .nth(2)
                .unwrap_or_default();
            entry(tree, OsStr::from_bytes(path).as_ref()).is_ok_and(|now| now == recorded)
        };
        let is_complete = entries
            .strip_suffix(b"\0")
            .is_some_and(|all| all.split(|&byte| byte == 0).all(is_intact));
        if is_complete {
            // Without the new stamp, the next start only checks again.
            _ = save(tree, &rest);
        }
        Ok(is_complete)
    };
    check().unwrap_or(false)
}

fn entry(tree: &Path, path: &Path) -> io::Result<Vec<u8>> {
    let status = fs::symlink_metadata(tree.join(path))?;
    let size = if status.is_dir() { 0 } else { status.len() };
    Ok([
        format!("{:o} {size} ", status.mode() & MODE_MASK).as_bytes(),
        path.as_os_str().as_bytes(),
    ]
    .concat())
}

/// A copy of the tree has another lock file, and so another stamp.
fn stamp(tree: &Path) -> io::Result<String> {
    let lock = fs::metadata(tree.join(LOCK_FILE))?;
    Ok(format!(
        "{} {} {}.{}\n",
        boot::id(),
        lock.ino(),
        lock.ctime(),
        lock.ctime_nsec()
    ))
}

fn save(tree: &Path, rest: &[u8]) -> io::Result<()> {
    let draft = Draft::new(tree)?;
    draft
        .file()
        .write_all(&[stamp(tree)?.as_bytes(), rest].concat())?;
    draft.commit_unsynced(&tree.join(FILE))
}
