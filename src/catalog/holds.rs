//! What installed packages hold on to, so that they work whatever the repository does.
//!
//! The installed set lives elsewhere. This is its copy, in the form that resolution needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::import::{self, Source};
use super::inodes::Allocator;
use super::{Catalog, Result, new_revision, search};
use crate::format::apdb::Record;
use crate::trust::Digest;

#[derive(Debug, Default)]
pub struct Holds {
    /// Tells this set from any other. The empty set's is empty.
    pub stamp: String,
    /// These resolve even when withdrawn, and win over a rebuild of the same name.
    pub packages: Vec<Record>,
    /// Prefixes that must lead to these packages.
    pub bindings: BTreeMap<String, Digest>,
    /// Packages whose libraries must win in the merged `ld.so.cache`.
    pub linked: BTreeSet<Digest>,
}

impl Catalog {
    /// The stamp of the holds that are in force.
    pub fn held(&self) -> Result<String> {
        self.read(|db| Ok(db.query_row("SELECT held FROM counters", [], |row| row.get(0))?))
    }

    /// Replaces the holds.
    pub fn hold(&self, holds: &Holds) -> Result<()> {
        self.write(|db| {
            db.execute_batch(
                "UPDATE packages SET installed = 0, linked = 0 WHERE installed; DELETE FROM bindings",
            )?;
            let mut allocator = Allocator::begin(self, db)?;
            let mut rows = HashMap::new();
            for record in &holds.packages {
                let package = import::store(db, &mut allocator, record, Source::Installed)?;
                db.prepare_cached("UPDATE packages SET installed = 1, linked = ? WHERE first_inode = ?")?
                    .execute((holds.linked.contains(&record.id), package))?;
                rows.insert(record.id, package);
            }
            for (prefix, id) in &holds.bindings {
                if let Some(package) = rows.get(id) {
                    db.prepare_cached("INSERT INTO bindings VALUES (?, ?)")?
                        .execute((prefix, package))?;
                }
            }
            search::index_from(db, allocator.start())?;
            db.execute("UPDATE counters SET held = ?", [&holds.stamp])?;
            new_revision(db)?;
            allocator.finish(self, db)
        })
    }
}
