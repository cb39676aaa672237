//! Orders packages so that each comes after those whose libraries it needs: relocation and `warm`
//! look for them in the repository.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;

use anyhow::Result;

use crate::references::{Contents, Directory, Need, References, ldconfig};

/// The shared libraries that an unpacked package offers to others and needs from them.
pub struct Libraries {
    provided: HashSet<OsString>,
    needed: HashSet<OsString>,
}

impl Libraries {
    pub fn scan(contents: &Contents<Directory>) -> Result<Self> {
        let cache = ldconfig::entries(contents)?;
        let needs = References::scan(contents, &cache)?.needs.into_keys();
        let needed = needs.filter_map(|need| match need {
            Need::Library(library) if library.own_copy.is_none() => Some(library.name),
            _ => None,
        });
        Ok(Self {
            needed: needed.collect(),
            provided: cache.into_iter().map(|entry| entry.name).collect(),
        })
    }
}

/// The items, each after those that provide what it needs. Otherwise, and in a cycle, the order stays.
pub fn providers_first<T>(mut items: Vec<(T, Libraries)>) -> Vec<T> {
    let mut ordered = Vec::new();
    while !items.is_empty() {
        let mut first_providers: HashMap<&OsString, usize> = HashMap::new();
        for (index, (_, libraries)) in items.iter().enumerate() {
            for name in &libraries.provided {
                first_providers.entry(name).or_insert(index);
            }
        }
        // Follows the first item's needs until one has none left, or is reached a second time.
        let (mut next, mut visited) = (0, HashSet::new());
        while visited.insert(next) {
            let needed = items[next].1.needed.iter();
            let first_provider = needed.filter_map(|name| first_providers.get(name)).min();
            next = first_provider.copied().unwrap_or(next);
        }
        ordered.push(items.remove(next).0);
    }
    ordered
}
