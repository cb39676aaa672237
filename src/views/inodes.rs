//! Inode numbers for nodes that exist only in memory.
//!
//! A directory takes a fresh range of numbers when the kernel learns of it, and an entry's number is
//! its position in that range. So only directories cost memory, and no number is given out twice.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::naming::Names;
use super::node::{Directory, Node};
use crate::tree::{Ino, ROOT, Result, TreeError};

/// The bits below the server's generation.
const SERIAL_BITS: u32 = 43;
/// Leaves the top two bits clear: inode numbers are also offsets in listings, which are signed.
const GENERATION_BITS: u32 = 19;

/// Allocates ranges of inode numbers for one view of one server.
pub struct InodeAllocator {
    next: AtomicU64,
    end: Ino,
}

impl InodeAllocator {
    pub fn new(generation: u64) -> Self {
        let start = (generation % (1 << GENERATION_BITS)) << SERIAL_BITS;
        Self {
            next: AtomicU64::new(start + ROOT + 1),
            end: start + (1 << SERIAL_BITS),
        }
    }

    fn take(&self, count: usize) -> Result<Ino> {
        // An empty range takes a number too, so that no two ranges start at the same.
        let after = |next: Ino| Some(next + count.max(1) as u64).filter(|&after| after <= self.end);
        (self
            .next
            .try_update(Ordering::Relaxed, Ordering::Relaxed, after))
        .map_err(|_| TreeError::Unavailable("out of inode numbers; mount it again".into()))
    }
}

/// A directory that the kernel holds a reference to.
pub struct KnownDirectory {
    pub ino: Ino,
    pub parent: Ino,
    /// The number of the entry at position 0.
    pub first: Ino,
    pub node: Node,
    pub directory: Arc<dyn Directory>,
    pub names: Names,
}

/// What an inode number refers to: a known directory, or the entry at a position in one.
pub enum InodeTarget {
    Directory(Arc<KnownDirectory>),
    Entry(Arc<KnownDirectory>, usize),
}

/// The directories that the kernel knows, with their reference counts.
pub struct InodeTable {
    numbers: Arc<InodeAllocator>,
    /// With the kernel's references to the folder, and to those entries that are no folders.
    folders: HashMap<Ino, (Arc<KnownDirectory>, u64)>,
    /// Each folder's own number, by its first entry's.
    ranges: BTreeMap<Ino, Ino>,
}

impl InodeTable {
    pub fn new(numbers: Arc<InodeAllocator>) -> Self {
        Self {
            numbers,
            folders: HashMap::new(),
            ranges: BTreeMap::new(),
        }
    }

    pub fn find(&self, ino: Ino) -> Option<InodeTarget> {
        match self.folders.get(&ino) {
            Some((folder, _)) => Some(InodeTarget::Directory(folder.clone())),
            None => self
                .entry(ino)
                .map(|(folder, position)| InodeTarget::Entry(folder, position)),
        }
    }

    /// The folder that lists `ino`, and the position there.
    pub fn entry(&self, ino: Ino) -> Option<(Arc<KnownDirectory>, usize)> {
        let (first, owner) = self.ranges.range(..=ino).next_back()?;
        let (folder, _) = self.folders.get(owner)?;
        let position = usize::try_from(ino - first).ok()?;
        (position < folder.directory.count()).then(|| (folder.clone(), position))
    }

    /// Counts a reference to a directory.
    pub fn add_directory_reference(
        &mut self,
        ino: Ino,
        parent: Ino,
        node: &Node,
        directory: &Arc<dyn Directory>,
    ) -> Result<()> {
        if !self.folders.contains_key(&ino) {
            let folder = KnownDirectory {
                ino,
                parent,
                first: self.numbers.take(directory.count())?,
                node: node.clone(),
                directory: directory.clone(),
                names: Names::default(),
            };
            self.ranges.insert(folder.first, ino);
            self.folders.insert(ino, (Arc::new(folder), 0));
        }
        self.add_reference(ino)
    }

    /// Counts a reference to a folder, or to one of its entries that is no directory.
    pub fn add_reference(&mut self, folder: Ino) -> Result<()> {
        self.folders.get_mut(&folder).ok_or(TreeError::Stale)?.1 += 1;
        Ok(())
    }

    /// Drops references. The root is never removed: the kernel uses it without a lookup.
    pub fn forget(&mut self, ino: Ino, count: u64) {
        let Some(InodeTarget::Directory(folder) | InodeTarget::Entry(folder, _)) = self.find(ino)
        else {
            return;
        };
        let Some((_, references)) = self.folders.get_mut(&folder.ino) else {
            return;
        };
        *references = references.saturating_sub(count);
        if *references == 0 && folder.ino != ROOT {
            self.folders.remove(&folder.ino);
            self.ranges.remove(&folder.first);
            if self.folders.len() < self.folders.capacity() / 8 {
                self.folders.shrink_to_fit();
            }
        }
    }
}
