//! From what a user typed to a package: fetching the catalog first, and suggesting after a slip.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::closure::Mode;
use super::generation::Generation;
use super::progress::Reporter;
use crate::catalog::{Catalog, Changes, Resolved};
use crate::database::Database;
use crate::error::{ErrorKind, Failure, WithHint};
use crate::format::apdb::Record;
use crate::name::{MAX_NAME, Platform};
use crate::text::Escaped;

const MAX_SUGGESTIONS: usize = 3;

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
        .update_reporting(platform, &database.remote, &mut report);
    changes.map_err(Failure::from).context(what.clone())
}

/// Fetches the platform's catalog if none is held.
pub fn ensure_catalog(
    database: &Database,
    platform: Platform,
    reporter: &mut Reporter<'_>,
) -> Result<()> {
    if database.catalog.state(platform)?.is_some() {
        return Ok(());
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

pub fn find(
    database: &Database,
    name: &str,
    mode: Mode,
    reporter: &mut Reporter<'_>,
) -> Result<Resolved> {
    if let Some(found) = try_find(database, name, mode, reporter)? {
        return Ok(found);
    }
    let (typed, platform) = Platform::split_suffix(name).unwrap_or((name, Platform::host()));
    if Catalog::platform_of(name).is_none() {
        ensure_catalog(database, platform, reporter)?;
    }
    let suffix = name.strip_prefix(typed).unwrap_or_default();
    let similar: Vec<_> = (similar(&database.catalog, platform, typed)?.iter())
        .map(|similar| format!("{similar}{suffix}"))
        .collect();
    let hint = match similar.as_slice() {
        [] => "`apkg search WORD` finds names, and `apkg update` fetches new ones".to_owned(),
        _ => format!("did you mean {}?", similar.join(" or ")),
    };
    let cause = format!("no package matches \"{}\"", Escaped(name));
    let mut failure = Failure::new(ErrorKind::NotFound, cause).hint(hint);
    failure.hints.extend(other_databases_hint(&database.others));
    Err(failure.into())
}

/// The hint for a name that matches nothing, if there are other databases to look in.
pub fn other_databases_hint(others: &[String]) -> Option<String> {
    (!others.is_empty())
        .then(|| format!("to look elsewhere, add --db {}", others.join(" or --db ")))
}

/// As [`find`], but a name by which a package was installed means that package, which works offline.
pub fn find_for_use(
    database: &Database,
    installed: &Generation,
    name: &str,
    reporter: &mut Reporter<'_>,
) -> Result<Resolved> {
    let mut wanted = installed
        .wanted
        .iter()
        .filter(|wanted| wanted.key.database == database.settings.name);
    let wanted = wanted.find(|wanted| wanted.asked == name);
    find(
        database,
        wanted.map_or(name, |wanted| wanted.key.name.as_str()),
        Mode::Mounted,
        reporter,
    )
}

pub fn record_of(database: &Database, found: &Resolved) -> Result<Record> {
    let entry = database.catalog.by_inode(found.first_inode)?;
    let entry = entry.with_context(|| format!("{}: it was withdrawn just now", found.name))?;
    Ok(entry.record)
}

/// The prefixes nearest to `typed`, which may also lack its category or be a command.
fn similar(catalog: &Catalog, platform: Platform, typed: &str) -> Result<Vec<String>> {
    let folded = typed.trim().trim_matches('.').to_lowercase();
    if folded.is_empty() || folded.len() > MAX_NAME {
        return Ok(Vec::new());
    }
    let limit = (folded.len() / 4).clamp(1, 3);
    let mut nearest = BTreeSet::new();
    let mut previous = String::new();
    catalog.names(platform, |name| {
        let whole = name.without_platform();
        let ends = whole
            .match_indices('.')
            .map(|(dot, _)| dot)
            .chain([whole.len()]);
        for prefix in ends.skip(1).filter_map(|end| whole.get(..end)) {
            // Names come in order, so a prefix that the last one shared has been weighed.
            if previous
                .strip_prefix(prefix)
                .is_some_and(|rest| rest.starts_with('.'))
            {
                continue;
            }
            let forms = [
                prefix,
                prefix.split_once('.').map_or(prefix, |(_, rest)| rest),
            ];
            let distances = (forms.iter())
                .filter(|form| form.len().abs_diff(folded.len()) <= limit)
                .map(|form| strsim::osa_distance(&form.to_lowercase(), &folded));
            if let Some(distance) = distances.min().filter(|&distance| distance <= limit) {
                nearest.insert((distance, prefix.to_owned()));
                if nearest.len() > MAX_SUGGESTIONS {
                    nearest.pop_last();
                }
            }
        }
        previous = name.into();
    })?;
    let providers = catalog.which(platform, typed)?;
    if nearest.first().is_none_or(|&(distance, _)| distance > 0) {
        nearest.extend(providers.iter().map(|name| (0, name.stem().to_owned())));
    }
    let best = nearest.first().map(|&(distance, _)| distance);
    let best = nearest
        .into_iter()
        .filter(|&(distance, _)| Some(distance) == best);
    Ok(best.map(|(_, name)| name).take(MAX_SUGGESTIONS).collect())
}
