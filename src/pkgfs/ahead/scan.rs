//! Recognises readers that take one file after another, as `tar`, `cp -r` and `grep -r` do, and puts
//! the next small files into the kernel's cache: a round trip costs more than unpacking one.
//!
//! `mksquashfs` numbers inodes in the order of such a walk, so "next" means "by number". Reads of
//! cached files never reach the server, so every 32nd file is left out as a probe: the request for
//! it shows that the reader is still going, and how far it has come.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::format::squashfs::{Body, ImageError};
use crate::pkgfs::files::PackageFiles;
use crate::tree::{Ino, PageCache};

const MAX_TRACKED: usize = 8;

/// Files in a row after which a reader counts as scanning.
const MIN_RUN: u32 = 3;

/// How many numbers past a probe a scan may skip: directories, symlinks and empty files are not read.
const MAX_SKIPPED: u32 = 6;
/// The largest step between inode numbers before a reader counts as scanning.
const MAX_FIRST_STEP: u32 = 2;
const PROBE_SPACING: u32 = 32;

/// The most files and bytes that are prepared ahead of one reader.
const MAX_FILES: u32 = 128;
const MAX_BYTES: u64 = 4 << 20;
/// Larger files are not put into the page cache; only their start is decompressed.
const MAX_PUSHED_SIZE: u64 = 512 << 10;

/// The readers that may be scanning.
#[derive(Default)]
pub struct Scans {
    /// The most recent last.
    tracked: Mutex<VecDeque<Scan>>,
    /// The inodes that the kernel knows, and so accepts pages for.
    pub known: InodeSet,
}

struct Scan {
    package: Ino,
    run_length: u32,
    progress: Arc<Mutex<Progress>>,
}

/// Shared by a scan's reader and its workers.
#[derive(Default)]
struct Progress {
    /// The number of the last file that the reader began.
    position: u32,
    /// The files after that which have been pushed, with their sizes.
    pushed: BTreeMap<u32, u64>,
}

/// The files to prepare for one scan.
pub struct Batch {
    after: u32,
    files: u32,
    progress: Arc<Mutex<Progress>>,
}

impl Progress {
    fn advance(&mut self, number: u32) {
        self.position = number;
        self.pushed.retain(|&pushed, _| pushed > number);
    }

    /// The bytes pushed of the file, or 0 if the reader has passed it. `None` if it is still to do.
    fn bytes_if_done(&self, number: u32) -> Option<u64> {
        let passed = (number <= self.position).then_some(0);
        passed.or_else(|| self.pushed.get(&number).copied())
    }
}

impl Scans {
    /// Notes that the file with this number was begun.
    pub fn on_read(&self, package: Ino, number: u32) -> Option<Batch> {
        let mut tracked = self.tracked.lock();
        let continues = |scan: &Scan| {
            let reach = if scan.run_length < MIN_RUN {
                MAX_FIRST_STEP
            } else {
                PROBE_SPACING + MAX_SKIPPED
            };
            scan.package == package
                && (1..=reach).contains(&number.wrapping_sub(scan.progress.lock().position))
        };
        let earlier = tracked
            .iter()
            .position(continues)
            .and_then(|index| tracked.remove(index));
        let (run_length, progress) = earlier.map_or((1, Arc::default()), |scan| {
            (scan.run_length.saturating_add(1), scan.progress)
        });
        progress.lock().advance(number);
        tracked.push_back(Scan {
            package,
            run_length,
            progress: progress.clone(),
        });
        if tracked.len() > MAX_TRACKED {
            tracked.pop_front();
        }
        let files = 2u32.saturating_pow(run_length).min(MAX_FILES);
        (run_length >= MIN_RUN).then_some(Batch {
            after: number,
            files,
            progress,
        })
    }

    /// Puts a batch's small files into the page cache, and decompresses the start of the others.
    pub fn prepare(
        &self,
        batch: &Batch,
        files: &PackageFiles,
        pages: &dyn PageCache,
    ) -> Result<(), ImageError> {
        let image = files.image();
        let last = batch
            .after
            .saturating_add(batch.files)
            .min(image.superblock().inode_count);
        let (mut bytes, mut total) = (Vec::new(), 0);
        for number in (batch.after..last).map(|before| before + 1) {
            if total > MAX_BYTES {
                break;
            }
            if let Some(waiting) = batch.progress.lock().bytes_if_done(number) {
                total += waiting;
                continue;
            }
            let file = image.inode(number)?;
            let size = match file.body {
                Body::File(contents) if contents.size > 0 => contents.size,
                _ => continue,
            };
            let ino = files.ino(number);
            let can_push =
                size <= MAX_PUSHED_SIZE && number % PROBE_SPACING != 0 && self.known.contains(ino);
            if !can_push {
                image
                    .pieces(&file, 0, MAX_PUSHED_SIZE)?
                    .iter()
                    .try_for_each(|piece| image.preload(piece))?;
            } else if batch.progress.lock().pushed.insert(number, size).is_none() {
                bytes.clear();
                image.read(&file, 0, size as usize, &mut bytes)?;
                if !pages.fill(ino, 0, &bytes) {
                    batch.progress.lock().pushed.remove(&number);
                }
            }
            total += size.min(MAX_PUSHED_SIZE);
        }
        Ok(())
    }
}

/// A set of fixed size in which numbers far apart share a bit. A wrong answer costs only time.
pub struct InodeSet(Box<[AtomicU64]>);

impl Default for InodeSet {
    fn default() -> Self {
        Self((0..1 << 14).map(|_| AtomicU64::new(0)).collect())
    }
}

impl InodeSet {
    fn word_and_mask(&self, ino: Ino) -> (&AtomicU64, u64) {
        (&self.0[(ino / 64) as usize % self.0.len()], 1 << (ino % 64))
    }

    pub fn insert(&self, ino: Ino) {
        let (word, bit) = self.word_and_mask(ino);
        word.fetch_or(bit, Ordering::Relaxed);
    }

    pub fn remove(&self, ino: Ino) {
        let (word, bit) = self.word_and_mask(ino);
        word.fetch_and(!bit, Ordering::Relaxed);
    }

    fn contains(&self, ino: Ino) -> bool {
        let (word, bit) = self.word_and_mask(ino);
        word.load(Ordering::Relaxed) & bit != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn windows(numbers: &[u32]) -> Vec<u32> {
        let scans = Scans::default();
        numbers
            .iter()
            .map(|&number| scans.on_read(2, number).map_or(0, |batch| batch.files))
            .collect()
    }

    #[test]
    fn the_window_grows_while_the_reader_reads_the_probe_files() {
        assert_eq!(
            windows(&[1, 2, 4, 13, 32, 64, 96, 128]),
            [0, 0, 8, 16, 32, 64, 128, 128]
        );
    }

    #[test]
    fn a_late_worker_skips_what_the_reader_has_passed() {
        let scans = Scans::default();
        let batches: Vec<_> = (1..=5)
            .filter_map(|number| scans.on_read(2, number))
            .collect();
        let progress = batches[0].progress.lock();
        assert_eq!(
            [4, 5, 6].map(|number| progress.bytes_if_done(number)),
            [Some(0), Some(0), None]
        );
    }

    #[test]
    fn a_reader_that_skips_a_probe_file_starts_anew() {
        assert_eq!(windows(&[1, 2, 3, 70, 90, 110]), [0, 0, 8, 0, 0, 0]);
    }
}
