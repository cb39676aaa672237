//! Deltas: the packages that a client with an earlier release must add to have the new one.

use std::collections::HashSet;

use super::repository::Listing;
use crate::format::apdb::Record;

/// The packages that `new` adds to `old`. `None` if anything of `old` is gone: a delta is merged
/// into a client's catalog, which would keep a withdrawn package, an old build or a dropped pin.
pub fn additions<'a>(old: &Listing, new: &'a Listing) -> Option<Vec<&'a Record>> {
    let pinned: HashSet<_> = new
        .pins
        .iter()
        .map(|pin| (&pin.channel, &pin.prefix))
        .collect();
    if !old
        .pins
        .iter()
        .all(|pin| pinned.contains(&(&pin.channel, &pin.prefix)))
    {
        return None;
    }
    let key = |record: &Record| (record.id, record.path.clone(), record.size, record.inodes);
    let mut unmatched: HashSet<_> = old.records.iter().map(key).collect();
    let added = new
        .records
        .iter()
        .filter(|record| !unmatched.remove(&key(record)))
        .collect();
    unmatched.is_empty().then_some(added)
}
