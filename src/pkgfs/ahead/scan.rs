//! Follows readers that take one file after another, as `tar`, `cp -r` and `grep -r` do, and puts
//! the next small files into the kernel's cache: a round trip costs more than unpacking one.
//!
//! `mksquashfs` numbers inodes in the order of such a walk, so "next" means "by number". A reader
//! is silent while it finds its files cached, so every so often one is left out as a tripwire.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::format::squashfs::{Body, ImageError};
use crate::pkgfs::contents::Contents;
use crate::tree::{Ino, PageCache};

const FOLLOWED: usize = 8;

/// Files in a row after which a reader counts as scanning.
const CONVINCING: u32 = 3;

/// Directories, symlinks and empty files have numbers too, and are not read.
const SLACK: u32 = 6;
/// Until a reader has convinced us, it may pass over only one number at a time.
const FIRST_STEPS: u32 = 2;
const TRIPWIRE_SPACING: u32 = 32;

const MAX_FILES: u32 = 128;
const MAX_BYTES: u64 = 4 << 20;
const SMALL_FILE: u64 = 512 << 10;

#[derive(Default)]
pub struct Scans {
    /// The most recent last.
    followed: Mutex<VecDeque<Scan>>,
    pub known: InodeSet,
}

struct Scan {
    package: Ino,
    streak: u32,
    progress: Arc<Mutex<Progress>>,
}

/// What a scan's reader and its workers tell each other.
#[derive(Default)]
struct Progress {
    reached: u32,
    /// The files after that which have been pushed, with their sizes.
    pushed: BTreeMap<u32, u64>,
}

/// The files to prepare for one scan.
pub struct Sweep {
    after: u32,
    files: u32,
    progress: Arc<Mutex<Progress>>,
}

impl Progress {
    fn advance(&mut self, number: u32) {
        self.reached = number;
        self.pushed.retain(|&pushed, _| pushed > number);
    }

    /// If the file needs no more work, how many of its bytes wait for the reader.
    fn done(&self, number: u32) -> Option<u64> {
        let passed = (number <= self.reached).then_some(0);
        passed.or_else(|| self.pushed.get(&number).copied())
    }
}

impl Scans {
    /// Notes that the file with this number was begun.
    pub fn follow(&self, package: Ino, number: u32) -> Option<Sweep> {
        let mut followed = self.followed.lock();
        let continues = |scan: &Scan| {
            let reach = if scan.streak < CONVINCING {
                FIRST_STEPS
            } else {
                TRIPWIRE_SPACING + SLACK
            };
            scan.package == package
                && (1..=reach).contains(&number.wrapping_sub(scan.progress.lock().reached))
        };
        let earlier = followed
            .iter()
            .position(continues)
            .and_then(|index| followed.remove(index));
        let (streak, progress) = earlier.map_or((1, Arc::default()), |scan| {
            (scan.streak.saturating_add(1), scan.progress)
        });
        progress.lock().advance(number);
        followed.push_back(Scan {
            package,
            streak,
            progress: progress.clone(),
        });
        if followed.len() > FOLLOWED {
            followed.pop_front();
        }
        let files = 2u32.saturating_pow(streak).min(MAX_FILES);
        (streak >= CONVINCING).then_some(Sweep {
            after: number,
            files,
            progress,
        })
    }

    pub fn prepare(
        &self,
        sweep: &Sweep,
        contents: &Contents,
        pages: &dyn PageCache,
    ) -> Result<(), ImageError> {
        let image = contents.image();
        let last = sweep
            .after
            .saturating_add(sweep.files)
            .min(image.superblock().inode_count);
        let (mut bytes, mut total) = (Vec::new(), 0);
        for number in (sweep.after..last).map(|before| before + 1) {
            if total > MAX_BYTES {
                break;
            }
            if let Some(waiting) = sweep.progress.lock().done(number) {
                total += waiting;
                continue;
            }
            let file = image.inode(number)?;
            let size = match file.body {
                Body::File(contents) if contents.size > 0 => contents.size,
                _ => continue,
            };
            let ino = contents.ino(number);
            let suits =
                size <= SMALL_FILE && number % TRIPWIRE_SPACING != 0 && self.known.contains(ino);
            if !suits {
                image
                    .pieces(&file, 0, SMALL_FILE)?
                    .iter()
                    .try_for_each(|piece| image.unpack(piece))?;
            } else if sweep.progress.lock().pushed.insert(number, size).is_none() {
                bytes.clear();
                image.read(&file, 0, size as usize, &mut bytes)?;
                pages.fill(ino, &bytes);
            }
            total += size.min(SMALL_FILE);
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
    fn place(&self, ino: Ino) -> (&AtomicU64, u64) {
        (&self.0[(ino / 64) as usize % self.0.len()], 1 << (ino % 64))
    }

    pub fn insert(&self, ino: Ino) {
        let (word, bit) = self.place(ino);
        word.fetch_or(bit, Ordering::Relaxed);
    }

    pub fn remove(&self, ino: Ino) {
        let (word, bit) = self.place(ino);
        word.fetch_and(!bit, Ordering::Relaxed);
    }

    fn contains(&self, ino: Ino) -> bool {
        let (word, bit) = self.place(ino);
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
            .map(|&number| scans.follow(2, number).map_or(0, |sweep| sweep.files))
            .collect()
    }

    #[test]
    fn the_window_grows_while_the_reader_meets_the_tripwires() {
        assert_eq!(
            windows(&[1, 2, 4, 13, 32, 64, 96, 128]),
            [0, 0, 8, 16, 32, 64, 128, 128]
        );
    }

    #[test]
    fn a_late_worker_skips_what_the_reader_has_passed() {
        let scans = Scans::default();
        let sweeps: Vec<_> = (1..=5)
            .filter_map(|number| scans.follow(2, number))
            .collect();
        let progress = sweeps[0].progress.lock();
        assert_eq!(
            [4, 5, 6].map(|number| progress.done(number)),
            [Some(0), Some(0), None]
        );
    }

    #[test]
    fn a_reader_that_passes_a_tripwire_by_starts_anew() {
        assert_eq!(windows(&[1, 2, 3, 70, 90, 110]), [0, 0, 8, 0, 0, 0]);
    }
}
