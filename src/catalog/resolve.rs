//! From a name to a package: full names, prefixes, platforms, pins, and what is installed.

use rusqlite::{OptionalExtension, Row, Transaction};

use super::columns::unsigned;
use super::{Catalog, Result, channels};
use crate::name::{FullName, Platform, collation_key};
use crate::trust::Digest;

/// The package that a name resolves to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved {
    pub name: FullName,
    pub id: Digest,
    pub first_inode: u64,
    /// The name asked for is the full name: a directory, not a symlink.
    pub exact: bool,
    /// It is in the repository's current catalog, and not only installed.
    pub published: bool,
}

impl Catalog {
    /// The platform in whose catalog `name` is looked up; `None` if no package can have that name.
    pub fn platform_of(name: &str) -> Option<Platform> {
        if !name.contains('.') || name.split('.').any(str::is_empty) {
            return None;
        }
        Some(Platform::split_suffix(name).map_or_else(Platform::host, |(_, platform)| platform))
    }

    /// What `name` is on the mount. Reads the local catalog only.
    ///
    /// An installed package keeps its full name, and the prefixes that installed packages use to
    /// reach it, until their new target is installed in its place.
    pub fn resolve(&self, name: &str, channel: &str) -> Result<Option<Resolved>> {
        self.lookup(name, channel, true)
    }

    /// What `name` is in the repository: published packages win over installed ones.
    pub fn offered(&self, name: &str, channel: &str) -> Result<Option<Resolved>> {
        self.lookup(name, channel, false)
    }

    fn lookup(
        &self,
        name: &str,
        channel: &str,
        prefer_installed: bool,
    ) -> Result<Option<Resolved>> {
        let Some(platform) = Self::platform_of(name) else {
            return Ok(None);
        };
        self.read(|db| {
            let lookup = Lookup {
                catalog: self,
                db,
                platform,
                channel,
                trusted: self.trusted(db, platform)?,
                prefer_installed,
            };
            lookup.name(name)
        })
    }
}

/// The resolution of one name, in one transaction.
struct Lookup<'a> {
    catalog: &'a Catalog,
    db: &'a Transaction<'a>,
    platform: Platform,
    channel: &'a str,
    trusted: bool,
    prefer_installed: bool,
}

impl Lookup<'_> {
    fn name(&self, name: &str) -> Result<Option<Resolved>> {
        let bare = Platform::split_suffix(name).map(|(bare, _)| bare);
        if bare.is_some()
            && let Some(found) = self.last_between(name, &format!("{name}\0"))?
        {
            return Ok(Some(Resolved {
                exact: true,
                ..found
            }));
        }
        if let Some(found) = self.installed_binding(name)? {
            return Ok(Some(found));
        }
        for prefix in [Some(name), bare].into_iter().flatten() {
            if prefix.contains('.')
                && let Some(found) = self.prefix(prefix)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The package that installed packages reach through `prefix`.
    fn installed_binding(&self, prefix: &str) -> Result<Option<Resolved>> {
        if !self.prefer_installed {
            return Ok(None);
        }
        let mut query = self.db.prepare_cached(
            "SELECT name, id, first_inode, published AND ? FROM bindings
             JOIN packages ON first_inode = package WHERE prefix = ?",
        )?;
        Ok(query
            .query_row((self.trusted, prefix), resolved)
            .optional()?)
    }

    /// The pinned package under `prefix`, or else the newest.
    fn prefix(&self, prefix: &str) -> Result<Option<Resolved>> {
        if let Some(version) = self.pin(prefix)? {
            match self.newest(&format!("{prefix}.{version}"))? {
                Some(found) => return Ok(Some(found)),
                None => self
                    .catalog
                    .warn_of_unmatched_pin(self.channel, prefix, &version),
            }
        }
        self.newest(prefix)
    }

    fn pin(&self, prefix: &str) -> Result<Option<String>> {
        match self.trusted {
            true => channels::pin(self.db, self.platform, self.channel, prefix),
            false => Ok(None),
        }
    }

    fn newest(&self, prefix: &str) -> Result<Option<Resolved>> {
        // The slash is the character after the dot.
        self.last_between(&format!("{prefix}."), &format!("{prefix}/"))
    }

    /// The last package in collation order from `start` up to, but not including, `end`.
    fn last_between(&self, start: &str, end: &str) -> Result<Option<Resolved>> {
        let mut query = self.db.prepare_cached(
            "SELECT name, id, first_inode, published AND ?4 FROM packages
             WHERE platform = ?1 AND collation = (
                 SELECT collation FROM packages
                 WHERE platform = ?1 AND collation >= ?2 AND collation < ?3
                   AND (installed OR published AND ?4)
                 ORDER BY collation DESC LIMIT 1)
               AND (installed OR published AND ?4)
             ORDER BY iif(?5, installed, published) DESC LIMIT 1",
        )?;
        let (start, end) = (collation_key(start), collation_key(end));
        let bounds = (
            self.platform,
            start,
            end,
            self.trusted,
            self.prefer_installed,
        );
        Ok(query.query_row(bounds, resolved).optional()?)
    }
}

fn resolved(row: &Row<'_>) -> rusqlite::Result<Resolved> {
    Ok(Resolved {
        name: row.get(0)?,
        id: row.get(1)?,
        first_inode: unsigned(row, 2)?,
        exact: false,
        published: row.get(3)?,
    })
}
