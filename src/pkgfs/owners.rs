//! Finds the package that an inode number belongs to, caching the catalog's answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::catalog::Catalog;
use crate::tree::{Ino, Result, TreeError};
use crate::trust::Digest;

const MAX_CACHED_RANGES: usize = 8192;

#[derive(Clone)]
pub enum Owner {
    Signed(Digest),
    /// With the key under which the catalog holds its range.
    Unsigned(Arc<str>),
}

/// By first number: the last number known to be in the range, and its owner.
#[derive(Default)]
pub struct InodeOwners(RwLock<BTreeMap<Ino, (Ino, Owner)>>);

impl InodeOwners {
    /// The first number of the range that holds `ino`, and its owner.
    pub fn owner(&self, ino: Ino, catalog: &Catalog) -> Result<(Ino, Owner)> {
        if let Some((&first, (last, owner))) = self.0.read().range(..=ino).next_back()
            && ino <= *last
        {
            return Ok((first, owner.clone()));
        }
        let (first, last, owner) = if let Some(listing) = catalog.by_inode(ino)? {
            let last = listing.first_inode + Ino::from(listing.record.inodes);
            (listing.first_inode, last, Owner::Signed(listing.record.id))
        } else {
            let (key, first) = catalog.allocation(ino)?.ok_or(TreeError::Stale)?;
            (first, ino, Owner::Unsigned(key.into()))
        };
        let mut cached = self.0.write();
        if cached.len() >= MAX_CACHED_RANGES {
            cached.clear();
        }
        cached.insert(first, (last, owner.clone()));
        Ok((first, owner))
    }
}
