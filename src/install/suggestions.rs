//! The errors for a name that matches no package, with what the user may have meant.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::catalog::Catalog;
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::name::{FullName, MAX_NAME, Platform, Selector};
use crate::text::Escaped;

const MAX_SUGGESTIONS: usize = 3;
const MAX_VERSIONS_LISTED: usize = 12;

/// Suggests similar names.
pub(super) fn not_found(database: &Database, name: &str) -> Result<Failure> {
    let selector = Selector::parse(name);
    let platform = selector.platform.unwrap_or_else(Platform::host);
    let suffix = name.strip_prefix(selector.name).unwrap_or_default();
    let similar: Vec<_> = (similar(&database.catalog, platform, selector.name)?.iter())
        .map(|similar| format!("{similar}{}", Escaped(suffix)))
        .collect();
    let hint = match similar.as_slice() {
        [] => "`apkg search WORD` finds names, and `apkg update` fetches new ones".to_owned(),
        _ => format!("did you mean {}?", similar.join(" or ")),
    };
    let mut failure = no_match(name).hint(hint);
    failure.hints.extend(other_databases_hint(&database.others));
    Ok(failure)
}

/// Lists the newest of the package's `versions`, which are in order.
pub(super) fn other_versions(name: &str, versions: &[FullName]) -> Failure {
    let newest = versions.iter().rev().take(MAX_VERSIONS_LISTED);
    let mut listed = Vec::from_iter(newest.map(FullName::version));
    listed.extend((versions.len() > MAX_VERSIONS_LISTED).then_some("..."));
    let stem = versions.first().map_or("it", FullName::stem);
    no_match(name).hint(format!("{stem} has the versions {}", listed.join(", ")))
}

/// For a short name that several `packages` have.
pub(super) fn ambiguous(name: &str, packages: Vec<String>) -> Failure {
    let cause = format!("\"{}\" can mean several packages", Escaped(name));
    Failure::other(cause).hint(format!("name one of: {}", packages.join(", ")))
}

fn no_match(name: &str) -> Failure {
    let cause = format!("no package matches \"{}\"", Escaped(name));
    Failure::new(ErrorKind::NotFound, cause)
}

/// The hint for a name that matches nothing, if there are other databases to look in.
pub fn other_databases_hint(others: &[String]) -> Option<String> {
    (!others.is_empty())
        .then(|| format!("to look elsewhere, add --db {}", others.join(" or --db ")))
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
            // Names come in order, so a prefix that the last one shared has been compared.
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
