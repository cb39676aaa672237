//! Allocates ranges of inode numbers.
//!
//! Ranges are never reused: the kernel may still cache a withdrawn package's inodes.

use std::ops::Range;
use std::sync::atomic::Ordering;

use rusqlite::{OptionalExtension, Transaction};

use super::columns::unsigned;
use super::ledger::Ledger;
use super::{Catalog, Result};

/// Far above the numbers that are allocated normally, and far below the numbers of `ld.so.cache`.
const RANDOM_STARTS: Range<u64> = 1 << 44..1 << 55;

/// The unused numbers, and the ledger that will record their use, during one write transaction.
pub struct Allocator {
    pub ledger: Ledger,
    start: u64,
}

impl Allocator {
    pub fn begin(catalog: &Catalog, db: &Transaction<'_>) -> Result<Self> {
        let mut ledger = Ledger::load(&catalog.directory)?;
        let stored = db.query_row("SELECT next_inode FROM counters", [], |r| unsigned(r, 0))?;
        let remembered = catalog.next_inode.load(Ordering::Relaxed);
        let start = ledger.next_inode.max(stored).max(remembered);
        ledger.next_inode = start;
        Ok(Self { ledger, start })
    }

    /// Every range that this transaction takes starts here or later.
    pub fn start(&self) -> i64 {
        self.start.cast_signed()
    }

    pub fn take(&mut self, count: u64) -> i64 {
        let first = self.ledger.next_inode;
        self.ledger.next_inode = first.saturating_add(count.max(1));
        first.cast_signed()
    }

    pub fn finish(self, catalog: &Catalog, db: &Transaction<'_>) -> Result<()> {
        let next = self.ledger.next_inode;
        db.execute("UPDATE counters SET next_inode = ?", [next.cast_signed()])?;
        catalog.next_inode.fetch_max(next, Ordering::Relaxed);
        self.ledger.save(&catalog.directory)
    }
}

impl Catalog {
    /// Whether nothing records which numbers were handed out: the directory is new, or was deleted.
    pub fn has_no_ledger(&self) -> bool {
        self.next_inode.load(Ordering::Relaxed) == 0
    }

    /// Continues from a random large number, so that the numbers used before the data directory was
    /// deleted are not used again.
    ///
    /// This is not the default, because 32-bit programs without large-file support cannot `stat` such inodes.
    pub fn avoid_forgotten_inodes(&self) -> Result<()> {
        let random =
            self.read(|db| Ok(db.query_row("SELECT random()", [], |r| unsigned(r, 0))?))?;
        let start = RANDOM_STARTS.start + random % (RANDOM_STARTS.end - RANDOM_STARTS.start);
        self.next_inode.fetch_max(start, Ordering::Relaxed);
        Ok(())
    }

    /// The first of `count` numbers for content that is no signed package.
    ///
    /// The same key gives the same range, so the key must determine the content.
    pub fn allocate(&self, key: &str, count: u64) -> Result<u64> {
        let count_column = count.cast_signed();
        let existing = |db: &Transaction<'_>| -> Result<Option<u64>> {
            let mut query = db.prepare_cached(
                "SELECT first_inode FROM allocations WHERE key = ? AND count = ?",
            )?;
            let first = query.query_row((key, count_column), |row| unsigned(row, 0));
            Ok(first.optional()?)
        };
        if let Some(first) = self.read(existing)? {
            return Ok(first);
        }
        self.write(|db| {
            if let Some(first) = existing(db)? {
                return Ok(first);
            }
            let mut allocator = Allocator::begin(self, db)?;
            let first = allocator.take(count);
            db.execute(
                "INSERT INTO allocations VALUES (?, ?, ?)",
                (first, count_column, key),
            )?;
            allocator.finish(self, db)?;
            Ok(first.cast_unsigned())
        })
    }

    /// The key and the first number of the allocation that holds `ino`.
    pub fn allocation(&self, ino: u64) -> Result<Option<(String, u64)>> {
        self.read(|db| {
            let mut query = db.prepare_cached(
                "SELECT key, first_inode FROM allocations
                 WHERE first_inode = (SELECT max(first_inode) FROM allocations WHERE first_inode <= ?1)
                   AND ?1 < first_inode + count",
            )?;
            let found = query.query_row([ino.cast_signed()], |r| Ok((r.get(0)?, unsigned(r, 1)?)));
            Ok(found.optional()?)
        })
    }
}
