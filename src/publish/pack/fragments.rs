//! Divides a tree's small files into groups that share no fragment block.
//!
//! `mksquashfs` fills fragments with small files in order. If one file grows, every later fragment
//! can start at another file, and an upgrade would download them all. With groups, that ends at the
//! group's end. A group is a range of paths, chosen by the sizes near it only, so two versions of a
//! tree get nearly the same groups.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Profile;

/// Files below the SquashFS block size go into fragments.
const BLOCK_SIZE: u64 = 128 << 10;
const MIN_GROUP_SIZE: u64 = 2 * BLOCK_SIZE;
/// `mksquashfs` tests each file against every group, and keeps one open fragment for each.
const MAX_GROUPS: u64 = 256;
/// Longer common prefixes are not divided further.
const MAX_PREFIX: usize = 512;

/// A small file's path from the tree's root, as a pattern that matches it, and its size.
type SmallFile = (Vec<u8>, u64);

/// Conditions in the action language of `mksquashfs`. A file joins the first group that it meets.
pub struct FragmentGroups(Vec<String>);

impl FragmentGroups {
    pub fn of(root: &Path, profile: &Profile) -> io::Result<Self> {
        let mut files = small_files(root)?;
        files.sort_unstable();
        let total: u64 = files.iter().map(|(_, size)| size).sum();
        // In large steps, since versions on both sides of a step share no fragments.
        let mut group_size = MIN_GROUP_SIZE;
        while total / group_size >= MAX_GROUPS {
            group_size *= 4;
        }
        let mut groups = Self(Vec::new());
        groups.divide(&files, 0, group_size);
        // A profile's files stay together, so that a start fetches few fragments.
        let test = |path: &Path| format!("pathname({})", text(&pattern(path)));
        let in_profile: Vec<_> = profile.files().map(test).collect();
        if !groups.0.is_empty() && !in_profile.is_empty() {
            groups.0.insert(0, in_profile.join(" || \\\n"));
        }
        Ok(groups)
    }

    /// The content of a file for `-action-file`.
    pub fn actions(&self) -> String {
        let action = |(number, test)| format!("fragment(group{number}) @ {test}\n");
        self.0.iter().enumerate().map(action).collect()
    }

    /// The MiB to add to `-mem`, of which only a quarter holds fragments. With too little, it hangs.
    pub fn memory(&self) -> usize {
        self.0.len()
    }

    /// Makes groups of `files`, which share their first `depth` bytes. Returns the size of the
    /// files that are left for a group with a shorter prefix.
    fn divide(&mut self, files: &[SmallFile], depth: usize, group_size: u64) -> u64 {
        let total = files.iter().map(|(_, size)| size).sum();
        let prefix = files.first().and_then(|(path, _)| path.get(..depth));
        let Some(prefix) = prefix.filter(|_| total >= group_size && depth < MAX_PREFIX) else {
            return total;
        };
        let (mut letters, mut in_letters, mut others) = (String::new(), 0, 0);
        for part in files.chunk_by(|(a, _), (b, _)| a.get(depth) == b.get(depth)) {
            match part.first().and_then(|(path, _)| path.get(depth)) {
                Some(&letter) if letter.is_ascii_alphanumeric() => {
                    in_letters += self.divide(part, depth + 1, group_size);
                    letters.push(letter.into());
                }
                Some(_) => others += self.divide(part, depth + 1, group_size),
                None => others += part.iter().map(|(_, size)| size).sum::<u64>(),
            }
            if in_letters >= group_size {
                self.0
                    .push(format!("subpathname({}[{letters}]*)", text(prefix)));
                (letters, in_letters) = (String::new(), 0);
            }
        }
        if in_letters + others < group_size {
            return in_letters + others;
        }
        self.0.push(format!("subpathname({}*)", text(prefix)));
        0
    }
}

fn small_files(root: &Path) -> io::Result<Vec<SmallFile>> {
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let entry = entry?;
            let (path, status) = (folder.join(entry.file_name()), entry.metadata()?);
            if status.is_dir() {
                folders.push(path);
            } else if status.is_file() && status.len() < BLOCK_SIZE {
                files.push((pattern(&path), status.len()));
            }
        }
    }
    Ok(files)
}

/// Any byte that a pattern or an action could take for syntax becomes `?`. A pattern that matches
/// too much or too little changes only which files share a fragment.
fn pattern(path: &Path) -> Vec<u8> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
    let bytes = path.as_os_str().as_bytes().iter();
    bytes
        .map(|&byte| if is_plain(byte) { byte } else { b'?' })
        .collect()
}

fn text(pattern: &[u8]) -> String {
    String::from_utf8_lossy(pattern).into_owned()
}
