//! Resolves names as the mount does, after fetching the catalog if none is stored.

use anyhow::{Context, Result};

use super::closure::Mode;
use super::progress::Reporter;
use super::suggestions::not_found;
use crate::catalog::{Catalog, Changes, Resolved};
use crate::database::Database;
use crate::error::{ErrorKind, Failure, WithHint};
use crate::format::apdb::Record;
use crate::name::Platform;

pub fn update_catalog(
    database: &Database,
    platform: Platform,
    reporter: &mut Reporter<'_>,
) -> Result<Changes> {
    let what = format!("the catalog of {} for {platform}", database.settings.name);
    reporter.busy(format!("checking {what}"))?;
    let mut report = |done, total| reporter.bytes(&what, done, total);
    let changes = database
        .catalog
        .update_with_progress(platform, &database.remote, &mut report);
    let changes = changes.map_err(Failure::from).context(what.clone())?;
    (database.catalog).warn_of_unknown_channel(&database.settings.channel)?;
    Ok(changes)
}

/// Fetches the platform's catalog if none is held.
pub fn ensure_catalog(
    database: &Database,
    platform: Platform,
    reporter: &mut Reporter<'_>,
) -> Result<()> {
    if database.catalog.state(platform)?.is_some() {
        return Ok((database.catalog).warn_of_unknown_channel(&database.settings.channel)?);
    }
    let Err(error) = update_catalog(database, platform, reporter) else {
        return Ok(());
    };
    if platform != Platform::host() && Failure::of(&error).kind == ErrorKind::NotFound {
        return Ok(());
    }
    match database.catalog.untrusted_signer(platform)? {
        Some(key) => Err(error).hint(format!(
            "the stored catalog is not used: its key {key} is not trusted; pass the --repo and --key that fetched it"
        )),
        None => Err(error),
    }
}

pub fn try_find(
    database: &Database,
    name: &str,
    mode: Mode,
    reporter: &mut Reporter<'_>,
) -> Result<Option<Resolved>> {
    let Some(platform) = Catalog::platform_of(name) else {
        return Ok(None);
    };
    let fetched = ensure_catalog(database, platform, reporter);
    let (catalog, channel) = (&database.catalog, &database.settings.channel);
    let found = match mode {
        Mode::Mounted => catalog.resolve(name, channel)?,
        Mode::Offered => catalog.offered(name, channel)?,
    };
    // An installed package is found even with no catalog and no network.
    if found.is_none() {
        fetched?;
    }
    Ok(found)
}

/// As [`try_find`], but a name that matches nothing is an error.
pub fn find(
    database: &Database,
    name: &str,
    mode: Mode,
    reporter: &mut Reporter<'_>,
) -> Result<Resolved> {
    if let Some(found) = try_find(database, name, mode, reporter)? {
        return Ok(found);
    }
    if Catalog::platform_of(name).is_none() {
        ensure_catalog(database, Platform::host(), reporter)?;
    }
    Err(not_found(database, name)?.into())
}

pub fn record_of(database: &Database, found: &Resolved) -> Result<Record> {
    let entry = database.catalog.by_inode(found.first_inode)?;
    let entry = entry.with_context(|| format!("{}: it was withdrawn just now", found.name))?;
    Ok(entry.record)
}
