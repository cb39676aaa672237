//! The package that a name in a command means. Besides the mount's names, a command takes `node`,
//! `node@22`, and a package's name for the part that has its programs.

use anyhow::{Result, bail};

use super::closure::Mode;
use super::generation::Generation;
use super::lookup::{ensure_catalog, try_find, update_catalog};
use super::progress::Reporter;
use super::suggestions::{ambiguous, not_found, other_versions};
use crate::catalog::{Resolved, Selection};
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::name::{Platform, Selector};

/// The package that `name` means. If there is none, checks once for a new catalog.
pub fn select(
    database: &Database,
    name: &str,
    mode: Mode,
    reporter: &mut Reporter<'_>,
) -> Result<Resolved> {
    let selector = Selector::parse(name);
    let platform = selector.platform.unwrap_or_else(Platform::host);
    let was_stored = database.catalog.state(platform)?.is_some();
    let mut found = select_stored(database, name, mode, reporter)?;
    let mut failed_check = None;
    if found.is_err() && was_stored {
        match update_catalog(database, platform, reporter).map_err(|error| Failure::of(&error)) {
            Ok(_) => found = select_stored(database, name, mode, reporter)?,
            Err(failure) if failure.kind == ErrorKind::Cancelled => bail!(failure),
            Err(failure) => failed_check = Some(failure.cause),
        }
    }
    let mut failure = match found {
        Ok(found) => {
            (database.catalog).warn_of_other_mirrors(platform, &database.remote.mirrors());
            if matches!(mode, Mode::Offered) {
                database.catalog.warn_if_old(platform);
            }
            return Ok(found);
        }
        Err(selection) => no_selection(database, name, selection)?,
    };
    let hint = failed_check.map(|cause| format!("the catalog may be out of date: {cause}"));
    failure.hints.extend(hint);
    bail!(failure)
}

/// As [`select`], but a name by which a package was installed means that package, which works offline.
pub fn select_for_use(
    database: &Database,
    installed: &Generation,
    name: &str,
    reporter: &mut Reporter<'_>,
) -> Result<Resolved> {
    let mut wanted = installed.wanted.iter();
    let wanted =
        wanted.find(|wanted| wanted.key.database == database.settings.name && wanted.asked == name);
    let name = wanted.map_or(name, |wanted| wanted.key.name.as_str());
    select(database, name, Mode::Mounted, reporter)
}

/// As [`select`], but fetches a catalog only if none is stored. The inner error says why `name`
/// means no package.
pub(super) fn select_stored(
    database: &Database,
    name: &str,
    mode: Mode,
    reporter: &mut Reporter<'_>,
) -> Result<Result<Resolved, Selection>> {
    let selector = Selector::parse(name);
    let platform = selector.platform.unwrap_or_else(Platform::host);
    let is_mount_name = !selector.is_short() && !name.contains('@');
    if is_mount_name {
        match try_find(database, name, mode, reporter)? {
            // The name leaves the part open, and the mount's choice may be the documentation.
            Some(found) if found.name.stem().len() > selector.name.len() => {}
            found => return Ok(found.ok_or(Selection::Nothing)),
        }
    }
    let fetched = match is_mount_name {
        true => Ok(()),
        false => ensure_catalog(database, platform, reporter),
    };
    let (catalog, channel) = (&database.catalog, &database.settings.channel);
    let selection = catalog.select(selector, platform, channel)?;
    let resolve = |name: &str| match mode {
        Mode::Mounted => catalog.resolve(name, channel),
        Mode::Offered => catalog.offered(name, channel),
    };
    let found = match &selection {
        Selection::Found(full_name) => resolve(full_name.as_str())?,
        // A package's own name can have an @.
        _ => resolve(name)?,
    };
    // An installed package is found even with no catalog and no network.
    if found.is_none() {
        fetched?;
    }
    Ok(found.ok_or(selection))
}

/// The error for a name that selects no package.
pub fn no_selection(database: &Database, name: &str, selection: Selection) -> Result<Failure> {
    Ok(match selection {
        Selection::Ambiguous(packages) => ambiguous(name, packages),
        Selection::OtherVersions(names) => other_versions(name, &names),
        Selection::Found(_) | Selection::Nothing => not_found(database, name)?,
    })
}
