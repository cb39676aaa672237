//! Finds the other versions of a package that are on disk, so that its downloads can copy from them.

use std::cmp::Reverse;
use std::sync::{Arc, Once, Weak};

use super::Database;
use crate::format::apdb::Record;
use crate::name::FullName;
use crate::store::Blob;
use crate::trust::Digest;
use crate::wait::Wait;

/// Only the nearest versions are compared, since each costs reading its index.
const MAX_VERSIONS: usize = 4;

/// The search for one package's other versions.
pub struct OtherVersions {
    database: Weak<Database>,
    name: FullName,
    id: Digest,
    first_search: Once,
}

impl OtherVersions {
    pub fn new(database: Weak<Database>, record: &Record) -> Self {
        Self {
            database,
            name: record.name.clone(),
            id: record.id,
            first_search: Once::new(),
        }
    }

    pub fn is_searched(&self) -> bool {
        self.first_search.is_completed()
    }

    pub fn search_once(&self, blob: &Arc<Blob>) {
        self.first_search.call_once(|| self.search(blob));
    }

    /// Whether another version of the package is on disk. It fetches nothing.
    pub fn exist(database: &Database, record: &Record) -> bool {
        !Self::new(Weak::new(), record).records(database).is_empty()
    }

    /// Makes `blob` reuse what is on disk now. A failure here only leaves more to download.
    pub fn search(&self, blob: &Arc<Blob>) {
        let Some(database) = self.database.upgrade().filter(|_| blob.has_index()) else {
            return;
        };
        let open =
            |record| Blob::open(&database.store, database.origin(record).ok()?, Wait::No).ok();
        let records = self.records(&database);
        blob.reuse_from(records.iter().filter_map(open).take(MAX_VERSIONS).collect());
    }

    /// The nearest version first.
    fn records(&self, database: &Database) -> Vec<Record> {
        let ids = database.store.cached_ids().unwrap_or_default().into_iter();
        let mut records: Vec<_> = (ids.filter(|&id| id != self.id))
            .filter_map(|id| Some(database.catalog.by_id(&id).ok()??.record))
            .filter(|other| other.name.stem() == self.name.stem())
            .collect();
        records.sort_by_cached_key(|other| {
            let letters = other.name.as_str().bytes().zip(self.name.as_str().bytes());
            let is_same_platform = other.name.platform() == self.name.platform();
            Reverse((
                is_same_platform,
                letters.take_while(|(a, b)| a == b).count(),
            ))
        });
        records
    }
}
