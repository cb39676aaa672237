//! `mirror`: a checked copy of a repository, or of some packages and what they need.

mod catalogs;
mod packages;
mod releases;

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use serde::Serialize;

use self::catalogs::OriginCatalogs;
use super::package_file::PackageFile;
use super::repository::{Repository, create_directory};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::name::Platform;
use crate::references::{Contents, Need, References, Resolution, Resolver, Source};
use crate::remote::Remote;
use crate::trust::Keyring;

/// How many packages are fetched at once.
const CONNECTIONS: usize = 4;

/// One run of `apkg mirror`, from `origin` to `copy`.
pub struct Mirror<'a> {
    pub origin: &'a Remote,
    pub database_keys: &'a Keyring,
    pub package_keys: &'a Keyring,
    pub copy: &'a Repository,
    /// Is called with the bytes of packages that have arrived, and those known to be needed.
    pub progress: &'a (dyn Fn(u64, u64) + Sync),
}

/// What a run has copied.
#[derive(Serialize)]
pub struct Mirrored {
    pub versions: BTreeMap<Platform, String>,
    /// The packages that were asked for or needed, and how many of them the copy lacked.
    pub packages: usize,
    pub fetched: usize,
    pub bytes_fetched: u64,
}

impl Mirror<'_> {
    /// No `platforms` means all that the origin has, and no `prefixes` all of their packages.
    pub fn run(&self, platforms: &[Platform], prefixes: &[String]) -> Result<Mirrored> {
        create_directory(&self.copy.root)?;
        let lock = self.copy.lock()?;
        let tokens = self.fetch_tokens(platforms)?;
        let mut listed = BTreeMap::new();
        for release in &tokens {
            listed.insert(release.token.platform, self.copy_database(&release.token)?);
        }
        let catalogs = OriginCatalogs::new(&self.copy.database, &listed);

        let mut round = Vec::new();
        if prefixes.is_empty() {
            round.extend(listed.values().flat_map(|listed| &listed.records));
        }
        for prefix in prefixes {
            let named = catalogs.named(prefix);
            ensure!(
                !named.is_empty(),
                "no package matches \"{prefix}\"; `apkg search` finds names"
            );
            round.extend(named);
        }
        let (mut taken, mut fetched) = (HashSet::new(), 0);
        let (arrived, mut expected) = (AtomicU64::new(0), 0u64);
        let threads = rayon::ThreadPoolBuilder::new()
            .num_threads(CONNECTIONS)
            .build()?;
        while !round.is_empty() {
            round.retain(|record| taken.insert(&record.path));
            let missing = self.missing(&round)?;
            fetched += missing.len();
            expected = missing
                .iter()
                .fold(expected, |sum, record| sum.saturating_add(record.size));
            let report = |bytes| {
                (self.progress)(
                    arrived.fetch_add(bytes, Ordering::Relaxed) + bytes,
                    expected,
                )
            };
            threads.install(|| {
                missing.par_iter().with_max_len(1).try_for_each(|record| {
                    self.fetch(record, &report)
                        .with_context(|| record.name.to_string())
                })
            })?;
            if prefixes.is_empty() {
                break;
            }
            round = self.needed_by(&round, &catalogs)?;
        }

        let mut versions = BTreeMap::new();
        for releases::FetchedToken { token, bytes } in tokens {
            self.copy_deltas(&token);
            self.copy
                .make_current(token.platform, &token.version, &bytes, &lock)?;
            versions.insert(token.platform, token.version);
        }
        Ok(Mirrored {
            versions,
            packages: taken.len(),
            fetched,
            bytes_fetched: self.origin.bytes_fetched(),
        })
    }

    fn needed_by<'a>(
        &self,
        records: &[&Record],
        catalogs: &OriginCatalogs<'a>,
    ) -> Result<Vec<&'a Record>> {
        let mut needed = Vec::new();
        for record in records {
            let references = self
                .references(record)
                .with_context(|| record.name.to_string())?;
            let mut resolver = Resolver {
                packages: catalogs.for_user(record.name.platform()),
                system: None,
                checks_paths: false,
            };
            for (need, file) in &references.needs {
                let Resolution {
                    source,
                    dependencies,
                } = resolver.resolve(need)?;
                needed.extend(dependencies.into_iter().map(|it| it.package));
                if let (Source::UnknownPackage, Need::Package(path)) = (source, need) {
                    let (user, file) = (&record.name, file.display());
                    let (database, name) = (&path.database, &path.name);
                    log::warn!(
                        "{user}/{file} refers to /pkg/{database}/{name}, which is not mirrored"
                    );
                }
            }
        }
        Ok(needed)
    }

    fn references(&self, record: &Record) -> Result<References> {
        let (metadata, database) = (Metadata::parse(&record.metadata), &self.copy.database);
        if let Some(recorded) = References::from_metadata(&metadata, database) {
            return Ok(recorded);
        }
        let image = PackageFile::open(&self.path_in_copy(record)?)?.image()?;
        let contents = Contents::new(&image, database, &record.name);
        Ok(References::scan(&contents, &metadata.libraries())?)
    }
}
