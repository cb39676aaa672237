//! Recognises a depth-first walk, as by `find`, `du` and `tar`, and lists directories ahead of it.
//!
//! A walk sends one request at a time, and the kernel spends most of that time creating inodes.
//! Another core can do that for later directories meanwhile. A walker passes cached directories faster
//! than they are listed, so the nearest ones are left to it. Its requests for directories that were
//! not listed ahead show that it is still walking, and start the next batch.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::pkgfs::files::PackageFiles;
use crate::pkgfs::own_mount::{self, Lookup};
use crate::tree::Ino;

/// Directories in a walk's order after which their reader counts as walking.
const MIN_RUN: usize = 4;
/// Of the directories after the walker's, this many are left to it, and this many more are listed.
const LEFT_TO_WALKER: usize = 12;
const LISTED_AHEAD: usize = 96;
/// A walk with more unexpanded directories than this is not followed.
const MAX_UNEXPANDED: usize = 20_000;
/// Nor is one whose paths are longer than this. The two limits bound its memory.
const MAX_PATH_LEN: usize = 1024;

/// Follows the latest walk on a mount.
#[derive(Default)]
pub struct Walks {
    listings: Mutex<Listings>,
    walk: Mutex<Option<Walk>>,
}

/// The listings that `follow` has yet to see.
#[derive(Default)]
struct Listings {
    queue: VecDeque<(PackageFiles, Ino)>,
    is_following: bool,
    /// The directories that the server is listing itself.
    own: Vec<Ino>,
}

/// A directory, and its path below the mount point.
type Directory = (Ino, PathBuf);

/// The directories that a walker has yet to list, in its order.
struct Walk {
    /// The first inode of the package.
    package: Ino,
    /// Directories whose subdirectories are known.
    upcoming: VecDeque<Directory>,
    /// The directories after those, whose entries have not been read. A stack: the next one is last.
    unexpanded: Vec<Directory>,
    run_length: usize,
    /// How many of `upcoming` are left to the walker or listed already.
    planned: usize,
}

impl Walks {
    /// Notes that a listing has begun. If this returns true, the caller must run [`Self::follow`].
    pub fn note_listing(&self, files: PackageFiles, directory: Ino) -> bool {
        let mut listings = self.listings.lock();
        if listings.own.contains(&directory) || listings.queue.len() == LISTED_AHEAD {
            return false;
        }
        listings.queue.push_back((files, directory));
        !std::mem::replace(&mut listings.is_following, true)
    }

    /// For a caller that could not run [`Self::follow`].
    pub fn discard_listings(&self) {
        *self.listings.lock() = Listings::default();
    }

    /// Works through the noted listings, and lists ahead of a walker.
    pub fn follow(&self, mount_point: &Path) {
        let mut walk = self.walk.lock();
        while let Some((files, directory)) = self.next_listing() {
            if walk
                .as_mut()
                .and_then(|it| it.advance(&files, directory))
                .is_none()
            {
                *walk = Walk::starting_at(&files, directory);
            }
            // Only the walker's latest position is worth planning from.
            if !self.listings.lock().queue.is_empty() {
                continue;
            }
            let batch = walk.as_mut().and_then(|walk| walk.next_batch(&files));
            if let Some((own, lookups)) = batch.filter(|(own, _)| !own.is_empty()) {
                self.listings.lock().own = own;
                own_mount::look_up(mount_point, &lookups, || ControlFlow::Continue(()));
                self.listings.lock().own.clear();
            }
        }
    }

    fn next_listing(&self) -> Option<(PackageFiles, Ino)> {
        let mut listings = self.listings.lock();
        let next = listings.queue.pop_front();
        listings.is_following = next.is_some();
        next
    }
}

impl Walk {
    fn starting_at(files: &PackageFiles, root: Ino) -> Option<Self> {
        let mut walk = Self {
            package: files.first_inode,
            upcoming: VecDeque::new(),
            unexpanded: vec![(root, files.path_of(root)?)],
            run_length: 0,
            planned: 0,
        };
        walk.advance(files, root).map(|()| walk)
    }

    /// Moves past `directory`. `None` if it is not among the planned directories or the one after them.
    fn advance(&mut self, files: &PackageFiles, directory: Ino) -> Option<()> {
        if self.package != files.first_inode {
            return None;
        }
        self.expand_until(files, self.planned + 1)?;
        let passed = 1 + self
            .upcoming
            .iter()
            .position(|&(ino, _)| ino == directory)?;
        self.upcoming.drain(..passed);
        self.planned = self.planned.saturating_sub(passed);
        self.run_length += 1;
        Some(())
    }

    /// The directories to list now, as inodes and as lookups.
    fn next_batch(&mut self, files: &PackageFiles) -> Option<(Vec<Ino>, Vec<Lookup>)> {
        // The server's own requests cannot wait for the network.
        if self.run_length < MIN_RUN || self.planned > LEFT_TO_WALKER || !files.has_tables() {
            return None;
        }
        self.expand_until(files, LEFT_TO_WALKER + LISTED_AHEAD)?;
        self.planned = self.upcoming.len();
        let batch = self.upcoming.iter().skip(LEFT_TO_WALKER);
        Some(
            batch
                .map(|(ino, path)| (*ino, Lookup::List(path.clone())))
                .unzip(),
        )
    }

    /// Makes `upcoming` this long, if there are so many. `None` if a directory cannot be read.
    fn expand_until(&mut self, files: &PackageFiles, len: usize) -> Option<()> {
        while self.upcoming.len() < len
            && let Some((ino, path)) = self.unexpanded.pop()
        {
            if path.as_os_str().len() > MAX_PATH_LEN {
                return None;
            }
            let first_child = self.unexpanded.len();
            for entry in files.image().entries(&files.inode(ino).ok()?).ok()? {
                let entry = entry
                    .ok()
                    .filter(|_| self.unexpanded.len() < MAX_UNEXPANDED)?;
                if entry.is_directory {
                    let child = path.join(OsStr::from_bytes(&entry.name));
                    self.unexpanded.push((files.ino(entry.number), child));
                }
            }
            self.unexpanded.get_mut(first_child..)?.reverse();
            self.upcoming.push_back((ino, path));
        }
        Some(())
    }
}
