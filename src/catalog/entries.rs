//! Reads packages out of the catalog: one by its inode or id, or all in order.

use rusqlite::{OptionalExtension, Row, ToSql};

use super::columns::unsigned;
use super::{Catalog, CatalogError, Result};
use crate::format::apdb::Record;
use crate::name::{FullName, Platform};
use crate::trust::Digest;

/// A package, and the `record.inodes + 1` numbers from `first_inode` on that it owns.
#[derive(Clone, Debug)]
pub struct CatalogEntry {
    pub record: Record,
    pub first_inode: u64,
}

const SELECT_ENTRIES: &str =
    "SELECT first_inode, id, size, inodes, name, path, header, signature, metadata
    FROM packages CROSS JOIN records ON package = first_inode";

/// The packages whose full names resolve. `?1` is the platform, `?2` whether its catalog is trusted.
pub(super) const VISIBLE: &str = "platform = ?1 AND (installed OR published AND ?2 AND NOT EXISTS (
    SELECT 1 FROM packages AS other
    WHERE other.installed AND other.platform = ?1 AND other.collation = packages.collation))";

impl Catalog {
    /// The package that owns `ino`, also if it is retired.
    pub fn by_inode(&self, ino: u64) -> Result<Option<CatalogEntry>> {
        self.find_entry(
            "first_inode = (SELECT max(first_inode) FROM packages WHERE first_inode <= ?1)
             AND ?1 <= first_inode + inodes",
            &ino.cast_signed(),
        )
    }

    /// Also finds a retired package.
    pub fn by_id(&self, id: &Digest) -> Result<Option<CatalogEntry>> {
        self.find_entry("id = ? ORDER BY installed DESC, published DESC", id)
    }

    fn find_entry(&self, condition: &str, value: &dyn ToSql) -> Result<Option<CatalogEntry>> {
        self.read(|db| {
            let mut query = db.prepare_cached(&format!("{SELECT_ENTRIES} WHERE {condition}"))?;
            Ok(query.query_row([value], entry_from_row).optional()?)
        })
    }

    /// Visits the platform's packages in collation order, one in memory at a time.
    pub fn each(&self, platform: Platform, mut visit: impl FnMut(CatalogEntry)) -> Result<()> {
        let query = format!("{SELECT_ENTRIES} WHERE {VISIBLE} ORDER BY collation");
        self.rows(platform, &query, |row| entry_from_row(row).map(&mut visit))
    }

    /// Visits the platform's full names in collation order. Far cheaper than [`Self::each`].
    pub fn names(&self, platform: Platform, mut visit: impl FnMut(FullName)) -> Result<()> {
        let query = format!("SELECT name FROM packages WHERE {VISIBLE} ORDER BY collation");
        self.rows(platform, &query, |row| row.get(0).map(&mut visit))
    }

    /// Visits the packages' `ld.so.cache` files in order of precedence: those that installed
    /// programs rely on, and then from the newest package to the oldest.
    pub fn ld_so_caches(
        &self,
        platform: Platform,
        visit: impl FnMut(FullName, &[u8]),
    ) -> Result<()> {
        self.libraries(platform, VISIBLE, "linked DESC, collation DESC", visit)
    }

    /// As [`Self::ld_so_caches`], but a published package wins over an installed one.
    pub fn offered_ld_so_caches(
        &self,
        platform: Platform,
        visit: impl FnMut(FullName, &[u8]),
    ) -> Result<()> {
        let offered = "platform = ?1 AND (installed OR published AND ?2)";
        self.libraries(platform, offered, "collation DESC, published DESC", visit)
    }

    fn libraries(
        &self,
        platform: Platform,
        condition: &str,
        order: &str,
        mut visit: impl FnMut(FullName, &[u8]),
    ) -> Result<()> {
        // The caches stay out of the sort, which would otherwise hold them all.
        self.read(|db| {
            let mut cache =
                db.prepare_cached("SELECT hash, cache FROM libraries WHERE package = ?")?;
            let mut query = db.prepare_cached(&format!(
                "SELECT name, package FROM libraries CROSS JOIN packages ON first_inode = package
                 WHERE {condition} ORDER BY {order}"
            ))?;
            let mut rows = query.query((platform, self.trusted(db, platform)?))?;
            while let Some(row) = rows.next()? {
                let (name, package): (FullName, i64) = row.try_into()?;
                let (hash, bytes): (Digest, Vec<u8>) =
                    cache.query_row([package], |row| row.try_into())?;
                if Digest::of(&bytes) != hash {
                    let what = format!("the ld.so.cache of {name} does not match its hash");
                    return Err(CatalogError::Damaged(what));
                }
                visit(name, &bytes);
            }
            Ok(())
        })
    }

    fn rows(
        &self,
        platform: Platform,
        query: &str,
        mut visit: impl FnMut(&Row<'_>) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.read(|db| {
            let mut query = db.prepare_cached(query)?;
            let mut rows = query.query((platform, self.trusted(db, platform)?))?;
            while let Some(row) = rows.next()? {
                visit(row)?;
            }
            Ok(())
        })
    }
}

fn entry_from_row(row: &Row<'_>) -> rusqlite::Result<CatalogEntry> {
    Ok(CatalogEntry {
        first_inode: unsigned(row, 0)?,
        record: Record {
            id: row.get(1)?,
            size: unsigned(row, 2)?,
            inodes: row.get(3)?,
            name: row.get(4)?,
            path: row.get(5)?,
            header: row.get(6)?,
            signature: row.get(7)?,
            metadata: row.get(8)?,
        },
    })
}
