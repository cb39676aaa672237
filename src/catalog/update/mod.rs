//! Brings a platform's catalog up to date: the token, then a delta or the whole file, all checked.

mod download;
mod tokens;

use std::ops::ControlFlow;
use std::sync::Arc;

pub use self::tokens::read_token;
use self::tokens::{OfferedRelease, Subject};
use super::checks::MirrorCheck;
use super::ledger::Ledger;
use super::{Catalog, CatalogError, Changes};
use crate::error::{ErrorKind, Failure};
use crate::name::Platform;
use crate::remote::{EarlyFetch, Remote, RemoteError};

/// A copy of the current database file, beside the token. Its name does not depend on the version,
/// so a client without a catalog asks for both at once, and saves a round trip.
pub const LATEST_COPY: &str = "LATEST.apdb";
/// A larger database has no such copy: its transfer takes much longer than a round trip.
pub const MAX_LATEST_COPY: u64 = 2 << 20;

/// Is called with the bytes received and expected. `Break` cancels the update.
pub type Report<'a> = &'a mut dyn FnMut(u64, u64) -> ControlFlow<()>;

/// Why a catalog was not updated.
#[derive(Debug, thiserror::Error)]
pub enum UpdateError {
    /// No mirror has a token for this database and platform.
    #[error("{0}; check --repo and --db, and that the repository is published for this platform")]
    Absent(RemoteError),
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// Only a catalog that was never published is [`ErrorKind::NotFound`].
impl From<UpdateError> for Failure {
    fn from(error: UpdateError) -> Self {
        match error {
            UpdateError::Absent(_) => Self::new(ErrorKind::NotFound, error),
            // The token names a file that is not there.
            UpdateError::Remote(error) if error.is_not_found() => {
                Self::new(ErrorKind::Damaged, error)
            }
            UpdateError::Remote(error) => error.into(),
            UpdateError::Catalog(error) => error.into(),
        }
    }
}

impl Catalog {
    /// On any failure the catalog stays as it was.
    pub fn update(&self, platform: Platform, remote: &Arc<Remote>) -> Result<Changes, UpdateError> {
        self.update_with_progress(platform, remote, &mut |_, _| ControlFlow::Continue(()))
    }

    pub fn update_with_progress(
        &self,
        platform: Platform,
        remote: &Arc<Remote>,
        report: Report<'_>,
    ) -> Result<Changes, UpdateError> {
        let mut update = Update {
            catalog: self,
            subject: Subject {
                database: self.name.clone(),
                platform,
                keys: self.keys.clone(),
            },
            remote,
            report,
            mirror_checks: Vec::new(),
        };
        let result = match update.run() {
            Err(UpdateError::Catalog(CatalogError::Rebuilt(_))) => update.run(),
            result => result,
        };
        let error = result.as_ref().err().map(ToString::to_string);
        self.record_check(platform, error, update.mirror_checks);
        result
    }
}

/// One update of one platform's catalog.
struct Update<'a> {
    catalog: &'a Catalog,
    subject: Subject,
    remote: &'a Arc<Remote>,
    report: Report<'a>,
    mirror_checks: Vec<MirrorCheck>,
}

impl Update<'_> {
    fn run(&mut self) -> Result<Changes, UpdateError> {
        let (catalog, platform) = (self.catalog, self.subject.platform);
        let stored = catalog.state(platform)?.map(|state| state.version);
        let mut seen = Ledger::load(&catalog.directory)?.releases;
        seen.retain(|_, release| catalog.keys.0.contains(&release.signer));
        // No older version is accepted, even after the catalog file was destroyed.
        let min_version = seen.get(&platform).map(|release| release.version.clone());
        let min_version = min_version.max(stored.clone()).unwrap_or_default();
        let known_platform = match seen.keys().next() {
            Some(&other) if !seen.contains_key(&Platform::host()) => other,
            _ => Platform::host(),
        };

        let mut copy = match stored {
            None => (self.remote).fetch_early(&self.subject.path(LATEST_COPY), MAX_LATEST_COPY),
            Some(_) => None,
        };
        let releases = self.offered_releases(&min_version, known_platform)?;
        if releases.is_empty() && stored.is_none() {
            catalog.import_nothing(platform)?;
        }
        // A mirror that is syncing can have a token without its database. Then the next newest is used.
        let mut failure: Option<RemoteError> = None;
        for release in &releases {
            if stored.as_ref() == Some(&release.token.version) {
                break;
            }
            let copy = copy.take_if(|_| release.mirrors.contains(&0));
            match self.import_release(release, stored.as_deref(), copy) {
                Err(UpdateError::Remote(error @ RemoteError::Failed { .. })) => {
                    failure.get_or_insert(error);
                }
                result => {
                    if let Some(error) = failure {
                        log::warn!("not using the newest release: {error}");
                    }
                    return result;
                }
            }
        }
        match failure {
            Some(error) => Err(error.into()),
            None => Ok(Changes::none(platform, stored.unwrap_or_default())),
        }
    }

    /// Imports from the cheapest source that works: the early copy, a delta, or the whole file.
    fn import_release(
        &mut self,
        release: &OfferedRelease,
        stored: Option<&str>,
        copy: Option<EarlyFetch>,
    ) -> Result<Changes, UpdateError> {
        let (catalog, token) = (self.catalog, &release.token);
        if let Some(bytes) = copy.and_then(EarlyFetch::wait) {
            match self.accept_copy(token, &bytes) {
                Ok(import) => return Ok(catalog.import(import)?),
                Err(fault) => log::info!("ignoring {LATEST_COPY}: {fault}"),
            }
        }
        if let Some(base) = stored.filter(|&base| token.deltas.contains_key(base)) {
            let delta = self.download(release, Some(base));
            match delta.and_then(|import| Ok(catalog.import(import)?)) {
                Err(
                    error @ (UpdateError::Remote(RemoteError::Failed { .. })
                    | UpdateError::Catalog(CatalogError::Input(_))),
                ) => log::info!("taking the whole catalog, as the delta failed: {error}"),
                result => return result,
            }
        }
        Ok(catalog.import(self.download(release, None)?)?)
    }
}
