//! Retired packages: withdrawn or replaced, and not installed. Their rows stay while programs
//! may have their files open.

use std::collections::HashSet;

use super::{Catalog, Result, search};
use crate::trust::Digest;

/// Every mount and update asks this, so it must not read the other packages.
const RETIRED: &str = "SELECT first_inode, id FROM packages INDEXED BY packages_retired
    WHERE NOT published AND NOT installed";

impl Catalog {
    /// The ids of the packages that were withdrawn or replaced, and are not installed.
    pub fn retired(&self) -> Result<HashSet<Digest>> {
        self.read(|db| {
            let mut query = db.prepare(RETIRED)?;
            let ids = query.query_map([], |row| row.get(1))?;
            Ok(ids.collect::<Result<_, _>>()?)
        })
    }

    /// Deletes the rows of the retired packages, except those in `spare`.
    pub fn purge_retired(&self, spare: &HashSet<Digest>) -> Result<()> {
        if self.retired()?.is_subset(spare) {
            return Ok(());
        }
        self.write(|db| {
            let mut retired: Vec<(i64, Digest)> = db
                .prepare(RETIRED)?
                .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
                .collect::<Result<_, _>>()?;
            retired.retain(|(_, id)| !spare.contains(id));
            for &(package, _) in &retired {
                search::unindex(db, package)?;
                for removal in [
                    "DELETE FROM records WHERE package = ?",
                    "DELETE FROM libraries WHERE package = ?",
                    "DELETE FROM packages WHERE first_inode = ?",
                ] {
                    db.prepare_cached(removal)?.execute([package])?;
                }
            }
            Ok(())
        })
    }
}
