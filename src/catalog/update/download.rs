//! Downloads a database file or a delta into a temporary file, and checks it against its token.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use sha2::{Digest as _, Sha256};

use super::tokens::OfferedRelease;
use super::{Update, UpdateError};
use crate::catalog::CatalogError;
use crate::catalog::import::Import;
use crate::error::Failure;
use crate::format::apdb::{self, Reader};
use crate::format::token::Token;
use crate::remote::{Fault, MirrorFile};
use crate::trust::Digest;

/// Room for what a database file may have after its data.
const MAX_TRAILER: u64 = 1 << 20;

impl Update<'_> {
    /// Fetches the whole file, or the delta from `base`. The mirrors that offer the release go first.
    pub(super) fn download(
        &mut self,
        release: &OfferedRelease,
        base: Option<&str>,
    ) -> Result<Import, UpdateError> {
        let token = &*release.token;
        let (stem, hash) = match base {
            Some(base) => (
                format!("{base}-{}", token.version),
                token.deltas.get(base).copied(),
            ),
            None => (token.version.clone(), token.sha256),
        };
        let path = self.subject.path(&format!("{stem}.bin"));
        let mut download = Download::new(self.temporary_file()?);
        let import = self
            .remote
            .attempt_preferring(&release.mirrors, &path, |file| {
                self.receive(file, &mut download)?;
                // If a check below fails, the next try starts from the first byte.
                download.expected = 0;
                if hash.is_some_and(|hash| hash != download.hasher.clone().into()) {
                    return Err(Fault::wrong(
                        "it does not match the hash in LATEST.jwt: it was altered or cut short",
                    ));
                }
                self.open(&download.file, token, base)
            });
        Ok(import?)
    }

    /// Uses `bytes` as the whole database file, if they are the one that `token` names.
    pub(super) fn accept_copy(&self, token: &Token, bytes: &[u8]) -> Result<Import, Fault> {
        if token.sha256 != Some(Digest::of(bytes)) {
            return Err(Fault::wrong("it does not match the hash in LATEST.jwt"));
        }
        let mut file = self.temporary_file().map_err(Fault::stop)?;
        file.write_all(bytes).map_err(cannot_store)?;
        self.open(&file, token, None)
    }

    fn temporary_file(&self) -> Result<File, CatalogError> {
        let directory = &self.catalog.directory;
        tempfile::tempfile_in(directory).map_err(CatalogError::disk(directory))
    }

    /// Completes `download` from one mirror.
    fn receive(&mut self, file: &MirrorFile<'_>, download: &mut Download) -> Result<(), Fault> {
        let mut body;
        if download.received < download.expected {
            body = file.range(download.received..download.expected)?;
        } else {
            // The signed header comes first, so nobody can make us store more than was signed.
            body = file.whole()?;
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
                return Err(Fault::stop(Failure::cancelled()));
            }
        }
        if download.received < download.expected {
            return Err(Fault::wrong(
                "it is truncated: shorter than its header says",
            ));
        }
        Ok(())
    }

    /// Checks a complete file's signature and header, and opens it for the import.
    fn open(&self, file: &File, token: &Token, base: Option<&str>) -> Result<Import, Fault> {
        let signer = apdb::signing_key(file).map_err(Fault::wrong)?;
        let file = file.try_clone().map_err(Fault::stop)?;
        let items = Reader::open(file, &self.catalog.keys).map_err(Fault::wrong)?;
        let header = items.header();
        self.subject.check(&header.name, header.platform)?;
        if header.version != token.version {
            return Err(Fault::wrong(format!(
                "it is version {}, but LATEST.jwt names {}",
                header.version, token.version
            )));
        }
        let base = base.map(str::to_owned);
        Ok(Import {
            items,
            signer,
            base,
        })
    }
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
