//! The list of names that the user asked to install: adding to it, and finding entries by name.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail};

use super::generation::{Generation, Key, Wanted};
use super::suggestions::ambiguous;
use crate::error::Failure;
use crate::text::Escaped;

/// Asking again for the same name, or for the same package by another, replaces the old request.
pub fn add_request(list: &mut Vec<Wanted>, new: Wanted) {
    let replaced = |old: &Wanted| {
        old.key == new.key || (&old.asked, &old.key.database) == (&new.asked, &new.key.database)
    };
    let place = list.iter().position(replaced).unwrap_or(list.len());
    list.retain(|old| !replaced(old));
    list.insert(place, new);
}

/// The requests that `names` mean: those made by that very name, or else all under that prefix.
pub fn select_requests(
    generation: &Generation,
    database: Option<&str>,
    names: &[String],
) -> Result<Vec<Wanted>> {
    let in_database = |key: &Key| database.is_none_or(|name| key.database == name);
    let candidates = || {
        generation
            .wanted
            .iter()
            .filter(|wanted| in_database(&wanted.key))
    };
    let mut selected = Vec::new();
    for name in names {
        let mut matches: Vec<_> = candidates()
            .filter(|wanted| wanted.asked == *name)
            .collect();
        if matches.is_empty() {
            matches.extend(candidates().filter(|wanted| wanted.key.matches(name)));
        }
        let packages = BTreeSet::from_iter(matches.iter().map(|wanted| wanted.key.name.package()));
        if packages.len() > 1 {
            let packages = packages.into_iter().map(String::from).collect();
            bail!(ambiguous(name, packages));
        }
        if matches.is_empty() {
            return Err(not_installed(generation, name));
        }
        selected.extend(matches.into_iter().cloned());
    }
    Ok(selected)
}

fn not_installed(generation: &Generation, name: &str) -> anyhow::Error {
    let mut dependencies = generation.members().filter(|(key, _)| key.matches(name));
    let user = dependencies.find_map(|(key, _)| generation.users(key).next());
    let similar = generation
        .wanted
        .iter()
        .find(|wanted| strsim::osa_distance(&wanted.asked, name) <= 2);
    let name = Escaped(name);
    match (user, similar) {
        (Some(user), _) => anyhow!(
            "\"{name}\" was not asked for: it is there because {} needs it",
            user.name
        ),
        (None, Some(similar)) => Failure::other(format!("\"{name}\" is not installed"))
            .hint(format!("did you mean {}?", similar.asked))
            .into(),
        (None, None) => anyhow!("\"{name}\" is not installed; `apkg list` shows what is"),
    }
}
