//! Puts a checked database file into the catalog, in one transaction and little memory.

use std::fs::File;

use rusqlite::{OptionalExtension, Transaction};
use serde::{Deserialize, Serialize};

use super::inodes::Allocator;
use super::ledger::Release;
use super::{Catalog, CatalogError, Result, change_revision, search};
use crate::format::apdb::{Item, Reader, Record};
use crate::format::metadata::Metadata;
use crate::name::{Platform, collation_key};
use crate::trust::{Digest, PublicKey};

/// What an update did to one platform's catalog. A rebuilt package is one removed and one added.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changes {
    pub platform: Platform,
    /// Empty while the repository has published nothing.
    pub version: String,
    pub changed: bool,
    pub added: u64,
    pub removed: u64,
    /// Only a delta was fetched.
    pub delta: bool,
}

impl Changes {
    pub(super) fn none(platform: Platform, version: String) -> Self {
        Self {
            platform,
            version,
            changed: false,
            added: 0,
            removed: 0,
            delta: false,
        }
    }
}

/// A database file that agrees with the token that named it.
pub(super) struct Import {
    pub items: Reader<File>,
    pub signer: PublicKey,
    /// For a delta, the version that it adds to.
    pub base: Option<String>,
}

impl Catalog {
    pub(super) fn import(&self, import: Import) -> Result<Changes> {
        let Import {
            items,
            signer,
            base,
        } = import;
        let (platform, version) = (items.header().platform, items.header().version.clone());
        self.write(|db| {
            // Another command may have imported this version, or a newer one, meanwhile.
            let stored = self.state_in(db, platform)?.map(|state| state.version);
            if let Some(stored) = stored.clone().filter(|stored| *stored >= version) {
                return Ok(Changes::none(platform, stored));
            }
            if base.is_some() && base != stored {
                return Err(CatalogError::Input("the catalog changed meanwhile".into()));
            }

            let before = published(db, platform)?;
            let mut allocator = Allocator::begin(self, db)?;
            if base.is_none() {
                db.execute("DELETE FROM pins WHERE platform = ?", [platform])?;
            }
            let listed = add_items(db, &mut allocator, platform, items)?;
            if base.is_none() {
                let mut withdraw =
                    db.prepare("UPDATE packages SET published = 0 WHERE first_inode = ?")?;
                for package in missing_from(&listed, &before) {
                    withdraw.execute([package])?;
                }
            }
            search::index_from(db, allocator.start())?;

            let after = published(db, platform)?;
            db.execute(
                "INSERT OR REPLACE INTO platforms VALUES (?, ?, ?, ?)",
                (platform, &version, signer, after.len() as i64),
            )?;
            change_revision(db)?;
            let release = Release {
                version: version.clone(),
                signer,
            };
            allocator.ledger.releases.insert(platform, release);
            allocator.finish(self, db)?;
            Ok(Changes {
                platform,
                version,
                changed: true,
                added: missing_from(&before, &after).count() as u64,
                removed: missing_from(&after, &before).count() as u64,
                delta: base.is_some(),
            })
        })
    }

    /// Notes that the repository has published nothing yet, which makes an empty catalog.
    pub(super) fn import_nothing(&self, platform: Platform) -> Result<()> {
        self.write(|db| {
            if self.state_in(db, platform)?.is_none() {
                db.execute(
                    "UPDATE packages SET published = 0 WHERE platform = ?",
                    [platform],
                )?;
                db.execute(
                    "INSERT OR REPLACE INTO platforms VALUES (?, '', NULL, 0)",
                    [platform],
                )?;
            }
            change_revision(db)
        })
    }
}

/// Stores every item, and returns the packages' first inodes in order.
fn add_items(
    db: &Transaction<'_>,
    allocator: &mut Allocator,
    platform: Platform,
    items: Reader<File>,
) -> Result<Vec<i64>> {
    let mut listed = Vec::new();
    for item in items {
        match item.map_err(|error| CatalogError::Input(error.to_string()))? {
            // Its name would be looked up in the other platform's catalog.
            Item::Package(record) if record.name.platform() != platform => {
                log::warn!("skipping {}: it is listed for {platform}", record.name);
            }
            Item::Package(record) => listed.push(store(db, allocator, &record, Source::Published)?),
            Item::Pin(pin) => {
                db.prepare_cached("INSERT OR REPLACE INTO pins VALUES (?, ?, ?, ?)")?
                    .execute((platform, pin.channel, pin.prefix, pin.version))?;
            }
        }
    }
    listed.sort_unstable();
    Ok(listed)
}

fn published(db: &Transaction<'_>, platform: Platform) -> Result<Vec<i64>> {
    let mut query = db.prepare_cached(
        "SELECT first_inode FROM packages NOT INDEXED WHERE platform = ? AND published ORDER BY 1",
    )?;
    let packages = query.query_map([platform], |row| row.get(0))?;
    Ok(packages.collect::<Result<_, _>>()?)
}

/// Those of `packages` that are not in `sorted`.
fn missing_from(sorted: &[i64], packages: &[i64]) -> impl Iterator<Item = i64> {
    let packages = packages.iter().copied();
    packages.filter(|package| sorted.binary_search(package).is_err())
}

/// Where a record comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// The record replaces any other published record of the same name.
    Published,
    Installed,
}

/// Finds the record's row or adds one, and returns its first inode.
pub(super) fn store(
    db: &Transaction<'_>,
    allocator: &mut Allocator,
    record: &Record,
    source: Source,
) -> Result<i64> {
    let (platform, collation) = (record.name.platform(), collation_key(record.name.as_str()));
    let known: Option<i64> = db
        .prepare_cached(
            "SELECT first_inode FROM packages INDEXED BY packages_by_name
             CROSS JOIN records ON package = first_inode
             WHERE platform = ? AND collation = ? AND id = ? AND inodes = ? AND metadata = ?",
        )?
        .query_row(
            (
                platform,
                &collation,
                record.id,
                record.inodes,
                &record.metadata,
            ),
            |row| row.get(0),
        )
        .optional()?;
    let package = known.unwrap_or_else(|| allocator.take(u64::from(record.inodes) + 1));
    let size = record.size.cast_signed();
    let file = (
        package,
        size,
        &record.path,
        &record.header,
        &record.signature,
    );

    if source == Source::Published {
        db.prepare_cached(
            "UPDATE packages SET published = (first_inode = ?3)
             WHERE platform = ?1 AND collation = ?2 AND published != (first_inode = ?3)",
        )?
        .execute((platform, &collation, package))?;
    }
    if known.is_none() {
        let published = source == Source::Published;
        db.prepare_cached("INSERT INTO packages VALUES (?, ?, ?, ?, ?, ?, ?, 0, 0)")?
            .execute((
                package,
                record.inodes,
                record.id,
                platform,
                &record.name,
                &collation,
                published,
            ))?;
        db.prepare_cached("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)")?
            .execute((file.0, file.1, file.2, file.3, file.4, &record.metadata))?;
        store_metadata(db, package, Metadata::parse(&record.metadata))?;
    } else if source == Source::Published {
        // The same package can move, or be signed again with another key.
        db.prepare_cached(
            "UPDATE records SET (size, path, header, signature) = (?2, ?3, ?4, ?5)
             WHERE package = ?1 AND (size, path, header, signature) != (?2, ?3, ?4, ?5)",
        )?
        .execute(file)?;
    }
    Ok(package)
}

fn store_metadata(db: &Transaction<'_>, package: i64, metadata: Metadata) -> Result<()> {
    if let Some(cache) = &metadata.ld_so_cache {
        db.prepare_cached("INSERT INTO libraries VALUES (?, ?, ?)")?
            .execute((package, Digest::of(cache), cache))?;
    }
    let description = metadata.description.as_deref().unwrap_or_default();
    search::store_summary(db, package, description, metadata.commands())
}
