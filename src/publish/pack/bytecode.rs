//! Keeping Python's `.pyc` files valid.
//!
//! Such a file records its source's time and length. If they differ, Python compiles the source
//! again, and on a read-only mount it does that at every start.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::Tree;
use super::program::read_head;
use super::tree::{status_of, time_of};
use crate::error::Failure;
use crate::mtime;

/// The magic numbers of Python 3.3 to 3.6, whose header has no flags.
const MAGICS_WITHOUT_FLAGS: std::ops::Range<u16> = 3210..3392;
const HEADER_LEN: usize = 16;

/// What a `.pyc` records of its source.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    mtime: u32,
    len: u32,
}

/// A `.pyc` that is checked by time, and its source. The paths are relative to the tree.
struct CompiledFile {
    path: PathBuf,
    source: PathBuf,
    stamp_offset: u64,
    recorded: Stamp,
    actual: Stamp,
}

/// The `.pyc` files that were valid before packing changed anything.
pub struct Bytecode(Vec<CompiledFile>);

impl Bytecode {
    /// Warns of those that are stale already. They stay so, since their source may have changed.
    pub fn find(tree: &Tree) -> Result<Self> {
        let files = compiled_files(tree)?.into_iter();
        let (valid, stale): (Vec<_>, Vec<_>) = files.partition(|it| it.recorded == it.actual);
        if let Some(first) = stale.iter().map(|file| &file.path).min() {
            let cause = format!(
                "Python will compile {} of the .pyc files again at every start, such as {}: its \
                 source has another time or length",
                stale.len(),
                first.display()
            );
            let hint = "run `python -m compileall -f --invalidation-mode unchecked-hash DIR` before packing";
            log::warn!("{}", Failure::other(cause).hint(hint));
        }
        Ok(Self(valid))
    }

    /// Records the time and length that each source will have in the image.
    ///
    /// The code is still right: packing changes only times, and `#!` lines, which are comments.
    pub fn keep_valid(self, tree: &mut Tree, epoch: Option<u32>) -> Result<()> {
        for file in self.0 {
            let Some(mut stamp) = stamp_of(tree, &file.source)? else {
                continue;
            };
            stamp.mtime = stamp.mtime.min(epoch.unwrap_or(u32::MAX));
            if stamp != file.recorded {
                let bytes = [stamp.mtime, stamp.len].map(u32::to_le_bytes);
                tree.edit(&file.path, |path| {
                    let compiled = File::options().write(true).open(path)?;
                    Ok(compiled.write_all_at(bytes.as_flattened(), file.stamp_offset)?)
                })?;
            }
        }
        Ok(())
    }
}

/// Gives sources from a zip the times that their bytecode records.
///
/// A zip rounds times to two seconds and has no time zone. Only a difference of that kind is
/// corrected, and only if the bytecode is no older than its source.
pub fn restore_source_times(tree: &Tree) -> Result<()> {
    const ZONE_STEP: u32 = 15 * 60;
    const MAX_ZONE_OFFSET: u32 = 14 * 60 * 60;
    const ROUNDING: u32 = 1;

    for CompiledFile {
        path,
        source,
        recorded,
        actual,
        ..
    } in compiled_files(tree)?
    {
        let difference = recorded
            .mtime
            .abs_diff(actual.mtime)
            .saturating_add(ROUNDING);
        if recorded.len == actual.len
            && difference <= MAX_ZONE_OFFSET + 2 * ROUNDING
            && difference % ZONE_STEP <= 2 * ROUNDING
            && time_of(&tree.root().join(path).symlink_metadata()?) >= actual.mtime
        {
            mtime::set(&tree.root().join(source), recorded.mtime)?;
        }
    }
    Ok(())
}

fn compiled_files(tree: &Tree) -> Result<Vec<CompiledFile>> {
    let mut files = Vec::new();
    tree.walk(|path, entry| {
        if let Some(source) = source_of(path)
            && entry.file_type()?.is_file()
            && let Some(actual) = stamp_of(tree, &source)?
            && let header = read_head(File::open(entry.path())?, HEADER_LEN)?
            && let Some((stamp_offset, recorded)) = parse_header(&header)
        {
            let path = path.to_owned();
            files.push(CompiledFile {
                path,
                source,
                stamp_offset,
                recorded,
                actual,
            });
        }
        Ok(())
    })?;
    Ok(files)
}

/// `a/b.py` for `a/__pycache__/b.cpython-311.opt-1.pyc`.
fn source_of(path: &Path) -> Option<PathBuf> {
    let folder = path
        .parent()
        .filter(|folder| folder.ends_with("__pycache__"))?;
    let name = path.file_name()?.to_str()?.strip_suffix(".pyc")?;
    let (module, _tag) = name.split_once('.')?;
    Some(folder.parent()?.join(format!("{module}.py")))
}

/// `None` unless the source is a regular file.
fn stamp_of(tree: &Tree, source: &Path) -> Result<Option<Stamp>> {
    let status = status_of(&tree.root().join(source))?.filter(|status| status.is_file());
    Ok(status.map(|status| Stamp {
        mtime: time_of(&status),
        // Python keeps the low 32 bits.
        len: status.size() as u32,
    }))
}

/// The stamp and its offset. `None` for a file that is checked by its source's hash (PEP 552).
fn parse_header(header: &[u8]) -> Option<(u64, Stamp)> {
    let (offset, mtime, len) = match *header.as_chunks().0 {
        [[low, high, b'\r', b'\n'], mtime, len, ..]
            if MAGICS_WITHOUT_FLAGS.contains(&u16::from_le_bytes([low, high])) =>
        {
            (4, mtime, len)
        }
        [[_, _, b'\r', b'\n'], [0, 0, 0, 0], mtime, len] => (8, mtime, len),
        _ => return None,
    };
    let [mtime, len] = [mtime, len].map(u32::from_le_bytes);
    Some((offset, Stamp { mtime, len }))
}
