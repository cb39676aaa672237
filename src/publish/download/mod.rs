//! Turns a source into a local file, and checks its hash. Nothing of what is downloaded is run.

mod apt;
mod folder;
mod npm;
mod pypi;
mod source;
mod url;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use self::apt::Apt;
pub use self::source::Source;
use super::pack::Scratch;
use super::progress::{self, OnProgress, Progress};
use super::repository::Repository;
use crate::error::{ErrorKind, Failure};
use crate::name::Platform;
use crate::trust::Digest;

/// Downloads any number of sources into scratch directories of a repository.
pub struct Downloader<'a> {
    repository: &'a Repository,
    /// The longest silence of a web server. The client programs have their own limits.
    timeout: Duration,
    progress: OnProgress<'a>,
    apt: Apt,
}

/// A source as a local file or directory. A downloaded file is removed when this is dropped.
pub struct Downloaded {
    pub path: PathBuf,
    _scratch: Option<Scratch>,
}

impl<'a> Downloader<'a> {
    pub fn new(repository: &'a Repository, timeout: Duration, progress: OnProgress<'a>) -> Self {
        Self {
            repository,
            timeout,
            progress,
            apt: Apt::default(),
        }
    }

    /// The source of `apkg pack`. A URL needs `sha256`; for the others it is checked if given.
    pub fn download_checked(
        &mut self,
        source: &Source,
        platform: Platform,
        sha256: Option<Digest>,
    ) -> Result<Downloaded> {
        let downloaded = self.download(source, platform)?;
        match (sha256, source) {
            (Some(expected), _) => check_hash(source, downloaded.sha256()?, expected)?,
            (None, Source::Url(_)) => bail!(
                Failure::other(format!("{source}: a URL needs --sha256"))
                    .hint(format!(
                        "the download had the SHA-256 {}",
                        downloaded.sha256()?
                    ))
                    .hint("compare it with the one that its maker gives")
            ),
            (None, _) => {}
        }
        Ok(downloaded)
    }

    /// The source's file for `platform`, unchecked.
    pub fn download(&mut self, source: &Source, platform: Platform) -> Result<Downloaded> {
        let step = &format!("downloading {source}");
        let report = |done, total| (self.progress)(Progress::Bytes { step, done, total });
        let into_scratch = |download: &mut dyn FnMut(&Path) -> Result<PathBuf>| {
            let scratch = Scratch::new(&self.repository.packages_dir())?;
            log::info!("downloading {source} for {platform}");
            let path = progress::step(self.progress, step, || download(scratch.path()));
            Ok(Downloaded {
                path: path.with_context(|| format!("cannot download {source}"))?,
                _scratch: Some(scratch),
            })
        };
        match source {
            Source::Path(path) => Ok(Downloaded {
                path: path.clone(),
                _scratch: None,
            }),
            Source::Url(address) => {
                into_scratch(&mut |into| url::download(address, self.timeout, into, &report))
            }
            Source::Pypi { name, version } => {
                into_scratch(&mut |into| pypi::download(name, version, platform, into, &report))
            }
            Source::Npm { name, version } => {
                into_scratch(&mut |into| npm::download(name, version, into, &report))
            }
            Source::Apt { name, version } => into_scratch(&mut |into| {
                (self.apt).download(name, version.as_deref(), platform, into, &report)
            }),
        }
    }
}

/// Is called with the bytes received, and with their total if that is known.
type ReportBytes<'a> = &'a dyn Fn(u64, Option<u64>);

impl Downloaded {
    pub fn sha256(&self) -> Result<Digest> {
        let hash = || {
            ensure!(self.path.metadata()?.is_file(), "only a file has a hash");
            Ok(Digest::of_stream(File::open(&self.path)?)?)
        };
        hash().with_context(|| self.path.display().to_string())
    }
}

pub fn check_hash(source: &Source, found: Digest, expected: Digest) -> Result<()> {
    ensure!(
        found == expected,
        Failure::new(
            ErrorKind::Damaged,
            format!("{source} has the wrong SHA-256")
        )
        .hint(format!("expected {expected}"))
        .hint(format!("found    {found}"))
    );
    Ok(())
}

/// A SHA-256 as people paste it: hex in either case, with or without `sha256:` before it.
pub fn parse_sha256(text: &str) -> Result<Digest> {
    let text = text.trim().to_ascii_lowercase();
    let hex = text.strip_prefix("sha256:").unwrap_or(&text);
    (hex.parse()).map_err(|_| anyhow!("a SHA-256 is 64 hexadecimal digits"))
}
