//! A start-up profile: what `apkg trace` saw a program read, turned into ranges of a new image.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;

use crate::format::metadata::MAX_PREFETCH;
use crate::format::squashfs::Body;
use crate::references::{Contents, Place};
use crate::text;

const MAX_PROFILE_LEN: u64 = 16 << 20;

/// The reads of a traced run, in the order in which they happened.
#[derive(Clone, Default)]
pub struct Profile(Vec<FileRead>);

#[derive(Clone)]
struct FileRead {
    offset: u64,
    len: u64,
    path: PathBuf,
}

impl Profile {
    pub fn load(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            File::open(path)?
                .take(MAX_PROFILE_LEN + 1)
                .read_to_end(&mut bytes)?;
            ensure!(
                bytes.len() as u64 <= MAX_PROFILE_LEN,
                "it is over the limit of 16 MiB; trace a shorter run"
            );
            Self::parse(&text::decode(&bytes)?)
        };
        read().with_context(|| format!("start-up profile {}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let lines = text.lines().map(str::trim).zip(1..);
        let reads = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')).map(|(line, number)| {
            parse_line(line).with_context(|| {
                format!("line {number} is not OFFSET LENGTH PATH, with a path inside the package; `apkg trace` writes such a file")
            })
        });
        reads.collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// Each file once, in order of first use.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let mut seen = HashSet::new();
        self.0
            .iter()
            .map(|read| read.path.as_path())
            .filter(move |&path| seen.insert(path))
    }

    /// Offsets and lengths in the image, in order of first use.
    pub fn ranges(&self, contents: &Contents) -> Result<Vec<(u64, u64)>> {
        let (mut extents, mut missing) = (Vec::new(), Vec::new());
        for FileRead { offset, len, path } in &self.0 {
            match contents.locate(path)? {
                Place::Inside(inode) if matches!(inode.body, Body::File(_)) => {
                    extents.extend(contents.image.extents(&inode, *offset, *len)?);
                }
                Place::Inside(_) => {}
                _ => missing.push(path),
            }
        }
        if let Some(first) = missing.first() {
            log::warn!(
                "the package lacks {} of the start-up profile's files, such as {}; trace it again",
                missing.iter().collect::<HashSet<_>>().len(),
                first.display()
            );
        }
        let mut ranges = merge(extents);
        if ranges.len() > MAX_PREFETCH {
            log::warn!("keeping only the first {MAX_PREFETCH} ranges of the start-up profile");
            ranges.truncate(MAX_PREFETCH);
        }
        Ok(ranges
            .into_iter()
            .map(|range| (range.start, range.end - range.start))
            .collect())
    }
}

fn parse_line(line: &str) -> Option<FileRead> {
    let (offset, rest) = line.split_once([' ', '\t'])?;
    let (len, path) = rest.trim_start().split_once([' ', '\t'])?;
    let path = PathBuf::from(OsString::from_vec(
        percent_decode_str(path.trim_start()).collect(),
    ));
    let is_inside = path
        .components()
        .all(|step| matches!(step, Component::Normal(_) | Component::CurDir));
    is_inside.then_some(FileRead {
        offset: offset.parse().ok()?,
        len: len.parse().ok()?,
        path,
    })
}

/// Joins ranges that touch. The result takes the place of the earliest of its parts.
fn merge(extents: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut extents: Vec<_> = extents.into_iter().enumerate().collect();
    extents.sort_by_key(|(_, extent)| extent.start);
    let mut merged: Vec<(usize, Range<u64>)> = Vec::new();
    for (order, extent) in extents {
        match merged.last_mut() {
            Some((first, last)) if extent.start <= last.end => {
                *first = order.min(*first);
                last.end = last.end.max(extent.end);
            }
            _ => merged.push((order, extent)),
        }
    }
    merged.sort_by_key(|&(order, _)| order);
    merged.into_iter().map(|(_, range)| range).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_ranges_join_and_keep_the_order_of_first_use() {
        assert_eq!(
            merge(vec![50..60, 0..10, 40..50, 5..8, 20..30]),
            [40..60, 0..10, 20..30]
        );
    }

    #[test]
    fn a_profile_names_its_files_once_and_a_bad_line_by_number() {
        let profile = Profile::parse("# a run\r\n0 10 b%20c \r\n\r\n0  5 a\n10 10 b%20c").unwrap();
        assert!(profile.files().eq(["b c", "a"].map(Path::new)));
        for text in ["0 1 a\n0 a", "0 1 a\n0 1 ../a", "0 1 a\n-1 1 a"] {
            assert!(
                Profile::parse(text)
                    .err()
                    .unwrap()
                    .to_string()
                    .starts_with("line 2")
            );
        }
    }
}
