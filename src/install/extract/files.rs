//! Writes the contents of regular files, on all cores and in the order of the image.

use std::fs::File;
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::{Permissions, set_attributes};
use crate::error::Failure;
use crate::format::squashfs::{Image, Inode};
use crate::store::Report;

/// The bytes that a thread takes at a time: a part of a large file, or many small files, which often
/// share a compressed block.
const BATCH: u64 = 1 << 20;
/// A small file costs about as much time as this many bytes.
const COST_OF_FILE: u64 = 4 << 10;
const MAX_THREADS: usize = 16;

/// A file to create. Its folder exists.
pub struct NewFile {
    pub path: PathBuf,
    pub inode: Inode,
}

impl NewFile {
    /// Whether several threads write it.
    fn is_split(&self) -> bool {
        self.inode.size() > BATCH
    }
}

/// Creates `files`. The first failure stops all threads.
pub fn write(
    image: &Image,
    mut files: Vec<NewFile>,
    permissions: Permissions,
    report: Report<'_>,
) -> Result<()> {
    // In this order a download of the whole image delivers them.
    files.sort_by_cached_key(|file| {
        let extents = image.extents(&file.inode, 0, 1).unwrap_or_default();
        extents.first().map(|extent| extent.start)
    });
    let for_each_split = |step: &dyn Fn(&NewFile) -> Result<()>| {
        let mut split = files.iter().filter(|file| file.is_split());
        split.try_for_each(|file| step(file).with_context(|| file.path.display().to_string()))
    };
    for_each_split(&|file| Ok(File::create_new(&file.path)?.set_len(file.inode.size())?))?;

    let parts = Mutex::new(files.iter().flat_map(|file| {
        let size = file.inode.size();
        let starts = (0..size.max(1)).step_by(BATCH as usize);
        starts.map(move |start| (file, start..size.min(start.saturating_add(BATCH))))
    }));
    let write_batch = || -> Option<Result<u64>> {
        let batch = next_batch(&mut *parts.lock());
        let write = |(file, range): &(&NewFile, Range<u64>)| {
            write_part(image, file, range.clone(), permissions)
                .with_context(|| file.path.display().to_string())?;
            Ok(range.end - range.start)
        };
        (!batch.is_empty()).then(|| batch.iter().map(write).sum())
    };
    thread::scope(|scope| {
        // A thread stops when it finds the receiver gone.
        let (sender, results) = mpsc::channel();
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        for sender in vec![sender; cores.min(MAX_THREADS)] {
            let work = move || {
                std::iter::from_fn(write_batch).try_for_each(|result| sender.send(result).ok())
            };
            thread::Builder::new().spawn_scoped(scope, work)?;
        }
        for written in results {
            ensure!(report(written?).is_continue(), Failure::cancelled());
        }
        Ok(())
    })?;
    for_each_split(&|file| set_attributes(image, &file.path, &file.inode, permissions))
}

fn next_batch<'a>(
    parts: &mut impl Iterator<Item = (&'a NewFile, Range<u64>)>,
) -> Vec<(&'a NewFile, Range<u64>)> {
    let (mut batch, mut cost) = (Vec::new(), 0);
    while cost < BATCH
        && let Some((file, range)) = parts.next()
    {
        cost += range.end - range.start + COST_OF_FILE;
        batch.push((file, range));
    }
    batch
}

fn write_part(
    image: &Image,
    file: &NewFile,
    range: Range<u64>,
    permissions: Permissions,
) -> Result<()> {
    let len = (range.end - range.start) as usize;
    let mut bytes = Vec::with_capacity(len);
    image.read(&file.inode, range.start, len, &mut bytes)?;
    let mut options = File::options();
    let output = options
        .write(true)
        .create_new(!file.is_split())
        .custom_flags(libc::O_NOFOLLOW)
        .open(&file.path)?;
    // Zeros stay a hole.
    if bytes.iter().any(|&byte| byte != 0) {
        output.write_all_at(&bytes, range.start)?;
    } else if !file.is_split() {
        output.set_len(file.inode.size())?;
    }
    match file.is_split() {
        true => Ok(()),
        false => set_attributes(image, &file.path, &file.inode, permissions),
    }
}
