//! A release: each platform's database and deltas, and then the tokens that name them.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Seek};
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp, civil, tz::TimeZone};
use serde::Serialize;

use super::decisions::{Decisions, pin_matches};
use super::repository::{Listing, Repository, RepositoryLock, create_directory};
use super::{delta, selection, versions};
use crate::atomic::Draft;
use crate::error::Failure;
use crate::format::apdb::{self, Pin, Record};
use crate::format::token::{self, Token};
use crate::name::{FullName, Platform, collation_key};
use crate::trust::{Digest, Keyring, PrivateKey, PublicKey};

/// How many earlier versions get a delta.
const MAX_DELTAS: usize = 10;

/// What `publish` reports.
#[derive(Serialize)]
pub struct Published {
    pub version: String,
    pub platforms: Vec<Changes>,
    /// The keys that clients must trust.
    pub database_key: PublicKey,
    pub package_keys: Vec<PublicKey>,
}

/// How one platform's release differs from the last.
#[derive(Serialize)]
pub struct Changes {
    pub platform: Platform,
    pub packages: usize,
    pub added: Vec<FullName>,
    pub removed: Vec<FullName>,
    /// The earlier versions that have a delta to this one.
    pub deltas: Vec<String>,
}

/// Writes a new release for every platform. If `package_keys` is empty, any signer is accepted.
pub fn publish(
    repository: &Repository,
    key: &PrivateKey,
    package_keys: &Keyring,
) -> Result<Published> {
    let lock = repository.lock()?;
    let mut decisions = Decisions::load(repository)?;
    let before = repository.current_listings()?;
    let records = selection::select(repository, &decisions, &before, package_keys)?;
    ensure!(
        !records.is_empty() || !before.is_empty(),
        "{} has no package to publish; add one with `apkg pack`",
        repository.root.display()
    );
    if !Decisions::is_saved(repository)? {
        decisions.save(repository, &lock)?;
    }
    versions::warn_if_misordered(&records, before.values().flat_map(|old| &old.records));
    let published = write(repository, &lock, records, &decisions, &before, key)?;
    warn_if_private(repository, &published);
    Ok(published)
}

/// After `umask 077`, a web server that runs as another user would answer 403.
fn warn_if_private(repository: &Repository, published: &Published) {
    let added = published
        .platforms
        .iter()
        .flat_map(|changes| &changes.added);
    // The release is complete, so a file that cannot be examined is not worth an error.
    let builds = added.flat_map(|name| repository.builds_of(name).unwrap_or_default());
    let tokens = (published.platforms.iter())
        .filter(|changes| !changes.added.is_empty())
        .map(|changes| repository.releases_dir(changes.platform).join("LATEST.jwt"));
    let mut files = builds
        .map(|path| repository.packages_dir().join(path))
        .chain(tokens);
    if let Some(file) = files.find(|file| file.metadata().is_ok_and(|it| it.mode() & 0o044 == 0)) {
        let cause = format!(
            "other users, such as a web server, cannot read {}",
            file.display()
        );
        let hint = format!("`chmod -R go+rX {}` lets them", repository.root.display());
        log::warn!("{}", Failure::other(cause).hint(hint));
    }
}

/// Writes a release of exactly these packages. `before` is the last release.
pub(super) fn write(
    repository: &Repository,
    lock: &RepositoryLock,
    records: Vec<Record>,
    decisions: &Decisions,
    before: &BTreeMap<Platform, Listing>,
    key: &PrivateKey,
) -> Result<Published> {
    let package_keys = signers(&records)?;
    let after = group_by_platform(records, decisions, before.keys().copied());
    let created = next_time(repository, after.keys().copied())?;
    let version = apdb::version_at(created);
    let (mut tokens, mut platforms) = (Vec::new(), Vec::new());
    for (&platform, listing) in &after {
        let release = Release {
            repository,
            platform,
            created,
            listing,
            key,
        };
        let token = release.write()?;
        let old = before.get(&platform).map_or(&[][..], |old| &old.records);
        platforms.push(Changes {
            platform,
            packages: listing.records.len(),
            added: only_in(&listing.records, old),
            removed: only_in(old, &listing.records),
            deltas: token.deltas.keys().cloned().collect(),
        });
        tokens.push((platform, token::sign(&token, key)?));
    }
    for (platform, token) in tokens {
        repository.make_current(platform, &version, token.as_bytes(), lock)?;
    }
    Ok(Published {
        version,
        platforms,
        database_key: key.public(),
        package_keys,
    })
}

/// Sorts packages and pins into platforms. A platform that was published before stays, even if empty.
fn group_by_platform(
    mut records: Vec<Record>,
    decisions: &Decisions,
    existing: impl Iterator<Item = Platform>,
) -> BTreeMap<Platform, Listing> {
    let mut platforms: BTreeMap<_, _> = existing
        .map(|platform| (platform, Listing::default()))
        .collect();
    records.sort_by_cached_key(|record| collation_key(record.name.as_str()));
    for record in records {
        platforms
            .entry(record.name.platform())
            .or_default()
            .records
            .push(record);
    }
    for pin in &decisions.pins {
        let mut used = false;
        for listing in platforms.values_mut() {
            if listing
                .records
                .iter()
                .any(|record| pin_matches(pin, &record.name))
            {
                listing.pins.push(pin.clone());
                used = true;
            }
        }
        if !used {
            let Pin {
                channel,
                prefix,
                version,
            } = pin;
            log::warn!(
                "the channel {channel} pins {prefix} at {version}, which matches nothing now; the pin is left out"
            );
        }
    }
    platforms
}

/// Now, or a second after the newest version there is, since clients refuse an older version.
fn next_time(
    repository: &Repository,
    platforms: impl Iterator<Item = Platform>,
) -> Result<Timestamp> {
    let mut next = Timestamp::now();
    for platform in platforms {
        // `current_listing` has already reported a token that cannot be read.
        let current = repository
            .token(platform)
            .ok()
            .flatten()
            .map(|token| token.version);
        if let Some(last) = repository.versions(platform)?.pop().max(current) {
            let time = civil::DateTime::strptime("%Y%m%d%H%M%S", &last)
                .and_then(|time| TimeZone::UTC.to_timestamp(time))
                .and_then(|time| time.checked_add(SignedDuration::from_secs(1)))
                .with_context(|| {
                    format!(
                        "no version can follow {last} in {}",
                        repository.releases_dir(platform).display()
                    )
                })?;
            next = next.max(time);
        }
    }
    Ok(next)
}

/// The keys that signed these packages, sorted, each once.
fn signers(records: &[Record]) -> Result<Vec<PublicKey>> {
    let keys = records
        .iter()
        .map(selection::signer)
        .collect::<Result<HashSet<_>>>()?;
    let mut keys = Vec::from_iter(keys);
    keys.sort_by_key(|key| key.0);
    Ok(keys)
}

/// The names of the packages that are in `records` and not in `others`.
fn only_in(records: &[Record], others: &[Record]) -> Vec<FullName> {
    let others: HashSet<_> = others.iter().map(|record| record.id).collect();
    let only = records.iter().filter(|record| !others.contains(&record.id));
    only.map(|record| record.name.clone()).collect()
}

/// One platform's part of a release.
struct Release<'a> {
    repository: &'a Repository,
    platform: Platform,
    created: Timestamp,
    listing: &'a Listing,
    key: &'a PrivateKey,
}

impl Release<'_> {
    /// Writes the database file and the deltas. Returns the token that names them, not yet signed.
    fn write(&self) -> Result<Token> {
        create_directory(&self.repository.releases_dir(self.platform))?;
        let version = apdb::version_at(self.created);
        let earlier = self.repository.versions(self.platform)?;
        let sha256 = self.write_file(&version, &self.listing.records)?;
        let mut deltas = BTreeMap::new();
        for old in earlier.into_iter().rev().take(MAX_DELTAS) {
            let listing = self.repository.listing(self.platform, &old);
            let listing =
                listing.inspect_err(|error| log::warn!("writing no delta from {error:#}"));
            if let Some(added) = listing
                .ok()
                .and_then(|old| delta::additions(&old, self.listing))
            {
                let hash = self.write_file(&format!("{old}-{version}"), added)?;
                deltas.insert(old, hash);
            }
        }
        Ok(Token {
            name: self.repository.database.clone(),
            platform: self.platform,
            version,
            sha256: Some(sha256),
            deltas,
        })
    }

    /// Writes `STEM.bin`, and returns its hash.
    ///
    /// A delta has all the pins too: they are few, and a changed one must replace the client's.
    fn write_file<'r>(
        &self,
        stem: &str,
        records: impl IntoIterator<Item = &'r Record>,
    ) -> Result<Digest> {
        let path = self
            .repository
            .releases_dir(self.platform)
            .join(format!("{stem}.bin"));
        let write = || -> io::Result<Digest> {
            let draft = Draft::beside(&path)?;
            let name = &self.repository.database;
            let mut writer = apdb::Writer::new(draft.file(), name, self.platform, self.created)?;
            records
                .into_iter()
                .try_for_each(|record| writer.package(record))?;
            self.listing
                .pins
                .iter()
                .try_for_each(|pin| writer.pin(pin))?;
            writer.finish(self.key)?;
            draft.file().rewind()?;
            let hash = Digest::of_stream(draft.file())?;
            draft.commit(&path)?;
            Ok(hash)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
