//! Chooses the package that a [`Selector`] means. The mount never does this: see `resolve.rs`.

use std::cmp::Reverse;

use rusqlite::Transaction;

use super::{Catalog, Result};
use crate::name::{FullName, Platform, Selector, collation_key};

/// The part of a package that has its programs.
const PROGRAMS_PART: &str = "core";
const DOCUMENTATION_SUFFIX: &str = ".doc";

/// What a selector comes to.
#[derive(Debug)]
pub enum Selection {
    Found(FullName),
    /// A short name is in several categories. These are its names with each.
    Ambiguous(Vec<String>),
    /// The package exists, but only as these other versions, oldest first.
    OtherVersions(Vec<FullName>),
    Nothing,
}

impl Catalog {
    /// Looks among `platform`'s published packages, and then among the installed ones.
    pub fn select(
        &self,
        selector: Selector<'_>,
        platform: Platform,
        channel: &str,
    ) -> Result<Selection> {
        self.read(|db| {
            let search = |installed| -> Result<Selection> {
                let trusted = self.trusted(db, platform)?;
                Search {
                    db,
                    platform,
                    channel,
                    trusted,
                    installed,
                }
                .select(selector)
            };
            Ok(match search(false)? {
                missed @ (Selection::Nothing | Selection::OtherVersions(_)) => {
                    match search(true)? {
                        found @ Selection::Found(_) => found,
                        _ => missed,
                    }
                }
                selection => selection,
            })
        })
    }
}

/// One search of one platform's packages.
struct Search<'a> {
    db: &'a Transaction<'a>,
    platform: Platform,
    channel: &'a str,
    trusted: bool,
    /// Whether installed packages count, besides published ones.
    installed: bool,
}

impl Search<'_> {
    fn select(&self, selector: Selector<'_>) -> Result<Selection> {
        let mut prefixes = match selector.is_short() {
            true => self.packages_called(selector.name)?,
            false => vec![selector.name.to_owned()],
        };
        if prefixes.len() > 1 {
            return Ok(Selection::Ambiguous(prefixes));
        }
        let Some(prefix) = prefixes.pop() else {
            return Ok(Selection::Nothing);
        };
        let mut names = self.names_under(&prefix, None)?;
        let Some(stem) = self.choose_part(&prefix, &names)? else {
            return Ok(Selection::Nothing);
        };
        names.retain(|name| name.stem() == stem);

        let with_version = selector.version.map(|version| format!("{stem}.{version}"));
        for prefix in [Some(&stem), with_version.as_ref(), Some(&prefix)]
            .into_iter()
            .flatten()
        {
            let matching = names.iter().filter(|name| selector.matches(name));
            if let Some(pinned) = self.pinned(prefix, matching)? {
                return Ok(Selection::Found(pinned.clone()));
            }
        }
        let newest = newest_release(names.iter().filter(|name| selector.matches(name))).cloned();
        Ok(newest.map_or(Selection::OtherVersions(names), Selection::Found))
    }

    /// The stem of the part that `prefix` stands for: `core`, else the pinned part, else the package
    /// without a part, else the last part that is not the documentation.
    fn choose_part(&self, prefix: &str, names: &[FullName]) -> Result<Option<String>> {
        let programs = format!("{prefix}.{PROGRAMS_PART}");
        let pinned = self.pinned(prefix, names.iter())?.map(FullName::stem);
        let best = names.iter().map(FullName::stem).min_by_key(|&stem| {
            let is_documentation = stem.ends_with(DOCUMENTATION_SUFFIX);
            (
                stem != programs,
                Some(stem) != pinned,
                stem != prefix,
                is_documentation,
                Reverse(stem),
            )
        });
        Ok(best.map(String::from))
    }

    /// Which of `names` the channel's pin of `prefix` selects.
    fn pinned<'n>(
        &self,
        prefix: &str,
        names: impl Iterator<Item = &'n FullName>,
    ) -> Result<Option<&'n FullName>> {
        let version = match self.trusted {
            true => super::channels::pin(self.db, self.platform, self.channel, prefix)?,
            false => None,
        };
        Ok(version.and_then(|version| {
            let pinned = format!("{prefix}.{version}");
            newest_release(names.filter(|name| name.has_prefix(&pinned)))
        }))
    }

    /// Each `CATEGORY.short_name` that exists. Takes two index lookups for each category.
    fn packages_called(&self, short_name: &str) -> Result<Vec<String>> {
        let (mut found, mut start) = (Vec::new(), Vec::new());
        // No collation key holds two 0xff bytes in a row, so this is above them all.
        while let Some(first) = self.names_between(&start, &[0xff; 2], Some(1))?.pop() {
            let category = first.as_str().split('.').next().unwrap_or_default();
            let package = format!("{category}.{short_name}");
            if !self.names_under(&package, Some(1))?.is_empty() {
                found.push(package);
            }
            start = key_after(category);
        }
        Ok(found)
    }

    fn names_under(&self, prefix: &str, limit: Option<u32>) -> Result<Vec<FullName>> {
        self.names_between(
            &collation_key(&format!("{prefix}.")),
            &key_after(prefix),
            limit,
        )
    }

    fn names_between(&self, start: &[u8], end: &[u8], limit: Option<u32>) -> Result<Vec<FullName>> {
        let mut query = self.db.prepare_cached(
            "SELECT name FROM packages WHERE platform = ? AND collation >= ? AND collation < ?
               AND (published AND ? OR installed AND ?) ORDER BY collation LIMIT ?",
        )?;
        let limit = limit.map_or(-1, i64::from);
        let values = (
            self.platform,
            start,
            end,
            self.trusted,
            self.installed,
            limit,
        );
        let names = query.query_map(values, |row| row.get(0))?;
        Ok(names.collect::<Result<_, _>>()?)
    }
}

/// The first collation key after all names under `prefix`. The slash is the character after the dot.
fn key_after(prefix: &str) -> Vec<u8> {
    collation_key(&format!("{prefix}/"))
}

/// The last of `names`, which are in order. A pre-release only if all are.
fn newest_release<'a>(names: impl Iterator<Item = &'a FullName>) -> Option<&'a FullName> {
    names.max_by_key(|name| !name.is_pre_release())
}
