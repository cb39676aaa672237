//! The catalog's copy of the installed set, which `install/` owns.
//!
//! It keeps installed packages and the prefixes that they use resolving, whatever is published later.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::import::{self, Source};
use super::inodes::Allocator;
use super::{Catalog, Result, change_revision, search};
use crate::format::apdb::Record;
use crate::trust::Digest;

/// The installed packages of one database, in the form that name resolution needs.
#[derive(Debug, Default)]
pub struct InstalledSet {
    /// Differs for each set. Empty before anything is installed.
    pub id: String,
    /// These resolve even when withdrawn, and win over a rebuild of the same name.
    pub packages: Vec<Record>,
    /// Prefixes that must lead to these packages.
    pub bindings: BTreeMap<String, Digest>,
    /// Packages whose libraries must win in the merged `ld.so.cache`.
    pub linked: BTreeSet<Digest>,
}

impl Catalog {
    /// The id of the set that was last stored.
    pub fn installed_set_id(&self) -> Result<String> {
        self.read(|db| Ok(db.query_row("SELECT held FROM counters", [], |row| row.get(0))?))
    }

    /// Replaces the stored set.
    pub fn set_installed(&self, installed: &InstalledSet) -> Result<()> {
        self.write(|db| {
            db.execute_batch(
                "UPDATE packages SET installed = 0, linked = 0 WHERE installed; DELETE FROM bindings",
            )?;
            let mut allocator = Allocator::begin(self, db)?;
            let mut rows = HashMap::new();
            for record in &installed.packages {
                let package = import::store(db, &mut allocator, record, Source::Installed)?;
                db.prepare_cached("UPDATE packages SET installed = 1, linked = ? WHERE first_inode = ?")?
                    .execute((installed.linked.contains(&record.id), package))?;
                rows.insert(record.id, package);
            }
            for (prefix, id) in &installed.bindings {
                if let Some(package) = rows.get(id) {
                    db.prepare_cached("INSERT INTO bindings VALUES (?, ?)")?
                        .execute((prefix, package))?;
                }
            }
            search::index_from(db, allocator.start())?;
            db.execute("UPDATE counters SET held = ?", [&installed.id])?;
            change_revision(db)?;
            allocator.finish(self, db)
        })
    }
}
