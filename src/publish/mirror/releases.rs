//! Copying tokens, databases and deltas, byte for byte, so that their signatures hold.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::Mirror;
use super::packages::write_body;
use crate::atomic::Draft;
use crate::catalog::read_token;
use crate::format::apdb;
use crate::format::token::{self, Token};
use crate::name::Platform;
use crate::publish::repository::{Listing, create_directory};
use crate::remote::Fault;
use crate::trust::Digest;

/// Room for what a database file may have after its data.
const MAX_TRAILER: u64 = 1 << 20;

/// A checked token, with its bytes as the origin sent them.
pub struct FetchedToken {
    pub token: Token,
    pub bytes: Vec<u8>,
}

impl Mirror<'_> {
    /// The tokens of the `chosen` platforms, or of all. A static host has no listing, so each is asked for.
    pub(super) fn fetch_tokens(&self, chosen: &[Platform]) -> Result<Vec<FetchedToken>> {
        let mut found = Vec::new();
        let mut refusal = None;
        for platform in Platform::all().filter(|it| chosen.is_empty() || chosen.contains(it)) {
            let path = format!("{}/LATEST.jwt", self.copy.releases_path(platform));
            let held = self.copy.token(platform).unwrap_or_else(|error| {
                log::warn!("ignoring the copy's token: {error:#}");
                None
            });
            let optional = chosen.is_empty() && held.is_none();
            match self.origin.attempt(&path, read_token) {
                Err(error) if optional && error.is_not_found() => {}
                // A wrong address or password gives this for every platform, and is reported below.
                Err(error) if optional && error.may_be_absence() => {
                    log::info!("assuming that {platform} is not published: {error}");
                    refusal = Some(error);
                }
                Ok(bytes) if optional && token::is_placeholder(&bytes) => {}
                bytes => {
                    let bytes = bytes?;
                    let token = self.check_token(&bytes, platform, held).context(path)?;
                    found.push(FetchedToken { token, bytes });
                }
            }
        }
        match refusal {
            _ if !found.is_empty() => Ok(found),
            Some(error) => Err(error.into()),
            None => bail!(
                "{} has published no database \"{}\"; check the address and --db",
                self.origin.mirrors().join(", "),
                self.copy.database
            ),
        }
    }

    /// Checks a token's signature, database and platform, and that it is no older than the copy's.
    fn check_token(&self, bytes: &[u8], platform: Platform, held: Option<Token>) -> Result<Token> {
        let token = Token::clone(&*token::verify(bytes, self.database_keys)?);
        ensure!(
            (&token.name, token.platform) == (&self.copy.database, platform),
            "it is for the database \"{}\" on {}",
            token.name,
            token.platform
        );
        if let Some(held) = held.filter(|held| held.version > token.version) {
            bail!(
                "its version {} is older than the copy's {}; wait for the origin to catch up",
                token.version,
                held.version
            );
        }
        Ok(token)
    }

    /// Copies the database that `token` names, and returns its content.
    pub(super) fn copy_database(&self, token: &Token) -> Result<Listing> {
        self.copy_database_file(token, &token.version, token.sha256)
    }

    /// Clients work without deltas, so one that cannot be fetched is only a warning.
    pub(super) fn copy_deltas(&self, token: &Token) {
        for (old, &hash) in &token.deltas {
            if let Err(error) =
                self.copy_database_file(token, &format!("{old}-{}", token.version), Some(hash))
            {
                log::warn!("leaving out a delta: {error:#}");
            }
        }
    }

    /// Fetches `STEM.bin`, unless the copy has a valid one.
    fn copy_database_file(
        &self,
        token: &Token,
        stem: &str,
        hash: Option<Digest>,
    ) -> Result<Listing> {
        let path = format!("{}/{stem}.bin", self.copy.releases_path(token.platform));
        let target = self.copy.root.join(&path);
        let held = File::open(&target).ok();
        if let Some(listed) = held.and_then(|file| self.check_database(&file, token, hash).ok()) {
            return Ok(listed);
        }
        create_directory(target.parent().unwrap_or(Path::new(".")))?;
        let (draft, listed) = self.origin.attempt(&path, |source| {
            let mut body = source.whole()?;
            // The signed header comes first, and bounds what is stored.
            let mut head = Vec::new();
            body.by_ref()
                .take(apdb::HEAD_LEN as u64)
                .read_to_end(&mut head)?;
            let len = apdb::signed_len(&head, self.database_keys).map_err(Fault::wrong)?;
            let draft = Draft::beside(&target).map_err(Fault::stop)?;
            let rest = body.take(len + MAX_TRAILER);
            write_body(head.as_slice().chain(rest), draft.file(), &target, &|_| {})?;
            let listed = self.check_database(draft.file(), token, hash);
            Ok((
                draft,
                listed.map_err(|error| Fault::wrong(format!("{error:#}")))?,
            ))
        })?;
        draft
            .commit(&target)
            .with_context(|| format!("cannot write {}", target.display()))?;
        Ok(listed)
    }

    fn check_database(
        &self,
        mut file: &File,
        token: &Token,
        hash: Option<Digest>,
    ) -> Result<Listing> {
        file.rewind()?;
        if let Some(hash) = hash {
            ensure!(
                Digest::of_stream(file)? == hash,
                "it does not match the hash in LATEST.jwt: it was altered or cut short"
            );
        }
        let (header, listed) = Listing::read(file, self.database_keys)?;
        ensure!(
            (&header.name, header.platform, &header.version)
                == (&token.name, token.platform, &token.version),
            "it is not the database, platform and version that LATEST.jwt names"
        );
        Ok(listed)
    }
}
