//! Divides a tree's small files into groups that share no fragment block.
//!
//! `mksquashfs` fills fragments with small files in order. If one file grows, every later fragment
//! can start at another file, and an upgrade would download them all. With groups, that ends at the
//! group's end. A group is a range of paths, chosen by the sizes near it only, so two versions of a
//! tree get nearly the same groups.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Profile;
use crate::trust::Digest;

/// Files below the SquashFS block size go into fragments.
const BLOCK_SIZE: u64 = 128 << 10;
const MIN_GROUP_SIZE: u64 = 2 * BLOCK_SIZE;
/// `mksquashfs` tests each file against every group, and keeps one open fragment for each.
const MAX_GROUPS: u64 = 256;
/// About how many more groups a start-up profile's files get, at the most.
const MAX_PROFILE_GROUPS: u64 = 64;
/// Longer common prefixes are not divided further.
const MAX_PREFIX: usize = 512;

/// A small file's path from the tree's root, as a pattern that matches it, and its size.
type SmallFile = (Vec<u8>, u64);

pub struct FragmentGroups {
    /// In the action language of `mksquashfs`. A file joins the first group whose condition it meets.
    conditions: Vec<String>,
    /// The files of the start-up profile, in the order in which the image is to hold them.
    pub profile_order: Vec<PathBuf>,
}

impl FragmentGroups {
    pub fn of(root: &Path, profile: &Profile) -> io::Result<Self> {
        let mut files = small_files(root)?;
        files.sort_unstable();
        let mut groups = Self {
            conditions: Vec::new(),
            profile_order: profile.files().map(Path::to_owned).collect(),
        };
        let total = files.iter().map(|(_, size)| size).sum();
        groups.divide(&files, 0, group_size(total, MAX_GROUPS));
        if !groups.conditions.is_empty() {
            groups.add_profile_groups(root);
        }
        Ok(groups)
    }

    /// A profile's small files share fragments only with one another, so that a start fetches few.
    ///
    /// The order of a program's reads differs from run to run. So a group's files are stored by path,
    /// and only the groups by their first use.
    fn add_profile_groups(&mut self, root: &Path) {
        let in_order_of_use = std::mem::take(&mut self.profile_order);
        let mut small = Vec::from_iter(in_order_of_use.iter().filter_map(|path| {
            let status = root.join(path).symlink_metadata().ok()?;
            is_small(&status).then_some((path, status.len()))
        }));
        small.sort_unstable();
        let size = group_size(small.iter().map(|(_, size)| size).sum(), MAX_PROFILE_GROUPS);
        // Each file decides alone whether it ends a group, with a chance that grows with its size.
        let ends_group = |&(path, len): &(&PathBuf, u64)| {
            let [a, b, c, d, ..] = Digest::of(path.as_os_str().as_bytes()).0;
            u64::from(u32::from_le_bytes([a, b, c, d])) % size < len
        };
        let groups = Vec::from_iter(small.split_inclusive(ends_group));
        let test = |(path, _): &(&PathBuf, u64)| format!("pathname({})", text(&pattern(path)));
        let conditions =
            (groups.iter()).map(|group| Vec::from_iter(group.iter().map(test)).join(" || \\\n"));
        self.conditions.splice(..0, conditions);

        let group_of: HashMap<_, _> = (groups.iter())
            .flat_map(|&group| group.iter().map(move |&(path, _)| (path, group)))
            .collect();
        let mut placed = HashSet::new();
        for path in &in_order_of_use {
            match group_of.get(path) {
                Some(group) if placed.insert(group.as_ptr()) => {
                    (self.profile_order).extend(group.iter().map(|&(path, _)| path.clone()));
                }
                Some(_) => {}
                None => self.profile_order.push(path.clone()),
            }
        }
    }

    /// The content of a file for `-action-file`.
    pub fn actions(&self) -> String {
        let action = |(number, test)| format!("fragment(group{number}) @ {test}\n");
        self.conditions.iter().enumerate().map(action).collect()
    }

    /// The MiB to add to `-mem`, of which only a quarter holds fragments. With too little, it hangs.
    pub fn memory(&self) -> usize {
        self.conditions.len()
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
                self.conditions
                    .push(format!("subpathname({}[{letters}]*)", text(prefix)));
                (letters, in_letters) = (String::new(), 0);
            }
        }
        if in_letters + others < group_size {
            return in_letters + others;
        }
        self.conditions
            .push(format!("subpathname({}*)", text(prefix)));
        0
    }
}

/// It grows in large steps, since versions on both sides of a step share no fragments.
fn group_size(total: u64, max_groups: u64) -> u64 {
    let mut size = MIN_GROUP_SIZE;
    while total / size >= max_groups {
        size *= 4;
    }
    size
}

fn is_small(status: &fs::Metadata) -> bool {
    status.is_file() && status.len() < BLOCK_SIZE
}

fn small_files(root: &Path) -> io::Result<Vec<SmallFile>> {
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let entry = entry?;
            let (path, status) = (folder.join(entry.file_name()), entry.metadata()?);
            if status.is_dir() {
                folders.push(path);
            } else if is_small(&status) {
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
