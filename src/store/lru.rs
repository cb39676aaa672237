//! The order in which the cache's files are evicted, and what each counts against the quota.

use std::time::{Duration, SystemTime};

use hashlink::{LinkedHashMap, LinkedHashSet};

use super::disk::Part;

/// What filesystems allocate by.
const PAGE: u64 = 4096;

/// A file that was read within this time counts as in use: fetching ahead never evicts it.
const IN_USE: Duration = Duration::from_secs(24 * 60 * 60);

struct Entry {
    charge: u64,
    used: SystemTime,
}

impl Entry {
    fn is_idle(&self) -> bool {
        self.used.elapsed().is_ok_and(|age| age > IN_USE)
    }
}

#[derive(Default)]
pub struct LruList {
    /// The least recently used first.
    entries: LinkedHashMap<Part, Entry>,
    /// Those that hold only blocks that were fetched ahead, and that nobody has read.
    unread: LinkedHashSet<Part>,
    total: u64,
}

impl LruList {
    /// The sum of all charges.
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn contains(&self, part: Part) -> bool {
        self.entries.contains_key(&part)
    }

    /// Counts a file of `len` bytes as used last. Holes are charged too, so that the quota holds on
    /// filesystems that have none.
    pub fn charge(&mut self, part: Part, len: u64, used: SystemTime) {
        let directory = if part.segment.is_none() { PAGE } else { 0 };
        let before = self.entries.remove(&part).map_or(0, |entry| entry.charge);
        let charge = before.max(len.next_multiple_of(PAGE) + directory);
        self.entries.insert(part, Entry { charge, used });
        self.total += charge - before;
        self.touch_table(part, used);
    }

    pub fn mark_unread(&mut self, part: Part) {
        self.unread.insert(part);
    }

    /// Notes that a reader has used the file.
    pub fn touch(&mut self, part: Part) {
        let now = SystemTime::now();
        self.unread.remove(&part);
        if let Some(entry) = self.entries.to_back(&part) {
            entry.used = now;
        }
        self.touch_table(part, now);
    }

    /// A segment is of no use without its hash table, so the table is always evicted after it.
    fn touch_table(&mut self, part: Part, used: SystemTime) {
        let table = Part {
            segment: None,
            ..part
        };
        if let Some(entry) = self.entries.to_back(&table) {
            entry.used = used;
        }
    }

    pub fn remove(&mut self, part: Part) {
        self.unread.remove(&part);
        self.total -= self.entries.remove(&part).map_or(0, |entry| entry.charge);
    }

    /// Idle files go first, then those that were fetched ahead in vain, then the least recently used.
    pub fn next_to_evict(&self) -> Option<Part> {
        let (&oldest, entry) = self.entries.front()?;
        let unread = self.unread.front().filter(|_| !entry.is_idle());
        Some(unread.copied().unwrap_or(oldest))
    }

    /// Whether evicting only idle files would free `bytes`.
    pub fn idle_files_hold(&self, bytes: u64) -> bool {
        let mut freed = 0;
        let mut idle = self.entries.values().take_while(|entry| entry.is_idle());
        bytes == 0
            || idle.any(|entry| {
                freed += entry.charge;
                freed >= bytes
            })
    }
}
