//! Brings a platform's catalog up to date: the token, then a delta or the whole file, all checked.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::ops::ControlFlow;

use sha2::{Digest as _, Sha256};

use super::import::Import;
use super::ledger::Ledger;
use super::{Catalog, CatalogError, Changes};
use crate::format::apdb::{self, Reader};
use crate::format::token::{self, Token};
use crate::name::Platform;
use crate::remote::{Fault, MirrorFile, Remote, RemoteError};
use crate::text::Escaped;
use crate::trust::{Digest, Verified};

/// Hears the bytes received and expected. `Break` cancels the update.
pub type Report<'a> = &'a mut dyn FnMut(u64, u64) -> ControlFlow<()>;

/// Room for what a database file may have after its data.
const MAX_TRAILER: u64 = 1 << 20;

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

impl Catalog {
    /// On any failure the catalog stays as it was.
    pub fn update(&self, platform: Platform, remote: &Remote) -> Result<Changes, UpdateError> {
        self.update_reporting(platform, remote, &mut |_, _| ControlFlow::Continue(()))
    }

    pub fn update_reporting(
        &self,
        platform: Platform,
        remote: &Remote,
        report: Report<'_>,
    ) -> Result<Changes, UpdateError> {
        let mut update = Update {
            catalog: self,
            platform,
            remote,
            report,
        };
        let result = match update.run() {
            Err(UpdateError::Catalog(CatalogError::Rebuilt(_))) => update.run(),
            result => result,
        };
        self.note_check(platform, result.as_ref().err().map(ToString::to_string));
        result
    }
}

struct Update<'a> {
    catalog: &'a Catalog,
    platform: Platform,
    remote: &'a Remote,
    report: Report<'a>,
}

impl Update<'_> {
    fn run(&mut self) -> Result<Changes, UpdateError> {
        let catalog = self.catalog;
        let held = catalog.state(self.platform)?.map(|state| state.version);
        let recorded = (Ledger::load(&catalog.directory)?
            .releases
            .remove(&self.platform))
        .filter(|release| catalog.keys.0.contains(&release.signer))
        .map(|release| release.version);
        let floor = held.clone().max(recorded).unwrap_or_default();

        let Some(token) = self.token(&floor)? else {
            if held.is_none() {
                catalog.import_nothing(self.platform)?;
            }
            return Ok(Changes::none(self.platform, String::new()));
        };
        if held.as_ref() == Some(&token.version) {
            return Ok(Changes::none(self.platform, token.version.clone()));
        }
        if let Some((base, &hash)) = held.and_then(|held| token.deltas.get_key_value(&held)) {
            match self.take(&token, Some(base), Some(hash)) {
                Err(
                    error @ (UpdateError::Remote(RemoteError::Failed { .. })
                    | UpdateError::Catalog(CatalogError::Input(_))),
                ) => log::info!("taking the whole catalog, as the delta failed: {error}"),
                result => return result,
            }
        }
        self.take(&token, None, token.sha256)
    }

    fn path(&self, file: &str) -> String {
        let (name, platform) = (&self.catalog.name, self.platform);
        format!("db/{name}/{}/{}/{file}", platform.os(), platform.arch())
    }

    /// `None` if nothing is published yet. A mirror that lags behind `floor` is passed over.
    fn token(&self, floor: &str) -> Result<Option<Verified<Token>>, UpdateError> {
        let token = self.remote.attempt(&self.path("LATEST.jwt"), |mirror| {
            let mut bytes = Vec::new();
            (mirror.whole()?.take(token::MAX_LEN as u64 + 1)).read_to_end(&mut bytes)?;
            if token::is_placeholder(&bytes) {
                return match floor {
                    "" => Ok(None),
                    _ => Err(older("an empty catalog", floor)),
                };
            }
            let token = token::verify(&bytes, &self.catalog.keys).map_err(Fault::wrong)?;
            self.check_subject(&token.name, token.platform)?;
            if token.version.as_str() < floor {
                return Err(older(&format!("version {}", token.version), floor));
            }
            Ok(Some(token))
        });
        // S3 refuses what it does not have. For this machine's platform, the cause matters more.
        let is_foreign = self.platform != Platform::host();
        let is_absent =
            |error: &RemoteError| error.is_not_found() || is_foreign && error.is_refused();
        token.map_err(|error| match is_absent(&error) {
            true => UpdateError::Absent(error),
            false => error.into(),
        })
    }

    fn check_subject(&self, name: &str, platform: Platform) -> Result<(), Fault> {
        let wanted = (self.catalog.name.as_str(), self.platform);
        if (name, platform) == wanted {
            return Ok(());
        }
        Err(Fault::wrong(format!(
            "it is for the database \"{}\" on the platform {platform}, not \"{}\" on {}",
            Escaped(name),
            wanted.0,
            wanted.1
        )))
    }

    /// Fetches and imports the whole file, or the delta from `base`.
    fn take(
        &mut self,
        token: &Token,
        base: Option<&String>,
        hash: Option<Digest>,
    ) -> Result<Changes, UpdateError> {
        let path = match base {
            Some(base) => self.path(&format!("{base}-{}.bin", token.version)),
            None => self.path(&format!("{}.bin", token.version)),
        };
        let directory = &self.catalog.directory;
        let file = tempfile::tempfile_in(directory).map_err(CatalogError::disk(directory))?;
        let mut download = Download::new(file);
        let import = self.remote.attempt(&path, |mirror| {
            self.receive(mirror, &mut download)?;
            // Whole but wrong is no ground to build on, so the next try starts over.
            download.expected = 0;
            if hash.is_some_and(|hash| hash != download.hasher.clone().into()) {
                return Err(Fault::wrong(
                    "it does not match the hash in LATEST.jwt: it was altered or cut short",
                ));
            }
            self.open(&download.file, token, base)
        })?;
        Ok(self.catalog.import(import)?)
    }

    fn receive(&mut self, mirror: &MirrorFile<'_>, download: &mut Download) -> Result<(), Fault> {
        let mut body;
        if download.received < download.expected {
            body = mirror.range(download.received..download.expected)?;
        } else {
            // The signed header comes first, so nobody can make us store more than was signed.
            body = mirror.whole()?;
            let mut head = Vec::new();
            (body.by_ref().take(apdb::HEAD_LEN as u64)).read_to_end(&mut head)?;
            let expected = apdb::signed_len(&head, &self.catalog.keys).map_err(Fault::wrong)?;
            download.restart(expected).map_err(cannot_store)?;
            download.append(&head).map_err(cannot_store)?;
        }
        let mut buffer = vec![0; 128 << 10];
        loop {
            let count = body.read(&mut buffer)?;
            if count == 0 {
                break;
            }
            download.append(&buffer[..count]).map_err(cannot_store)?;
            if download.received > download.expected + MAX_TRAILER {
                return Err(Fault::wrong("it is longer than its header says"));
            }
            if (self.report)(download.received, download.expected).is_break() {
                return Err(Fault::stop("cancelled"));
            }
        }
        if download.received < download.expected {
            return Err(Fault::wrong(
                "it is truncated: shorter than its header says",
            ));
        }
        Ok(())
    }

    fn open(&self, file: &File, token: &Token, base: Option<&String>) -> Result<Import, Fault> {
        let signer = apdb::signing_key(file).map_err(Fault::wrong)?;
        let file = file.try_clone().map_err(Fault::stop)?;
        let items = Reader::open(file, &self.catalog.keys).map_err(Fault::wrong)?;
        let header = items.header();
        self.check_subject(&header.name, header.platform)?;
        if header.version != token.version {
            return Err(Fault::wrong(format!(
                "it is version {}, but LATEST.jwt names {}",
                header.version, token.version
            )));
        }
        let base = base.cloned();
        Ok(Import {
            items,
            signer,
            base,
        })
    }
}

fn older(offered: &str, held: &str) -> Fault {
    Fault::wrong(format!(
        "it offers {offered}, which is older than the version {held} that is held; \
         wait for the mirror to catch up, or use another --data for another repository"
    ))
}

fn cannot_store(error: io::Error) -> Fault {
    Fault::stop(format!(
        "cannot store the catalog in the data directory: {error}"
    ))
}

/// What has arrived of a file, kept from one try to the next.
struct Download {
    file: File,
    hasher: Sha256,
    received: u64,
    expected: u64,
}

impl Download {
    fn new(file: File) -> Self {
        Self {
            file,
            hasher: Sha256::new(),
            received: 0,
            expected: 0,
        }
    }

    fn restart(&mut self, expected: u64) -> io::Result<()> {
        (self.hasher, self.received, self.expected) = (Sha256::new(), 0, expected);
        self.file.set_len(0)?;
        self.file.rewind()
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.received += bytes.len() as u64;
        self.file.write_all(bytes)
    }
}
