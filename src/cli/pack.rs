//! `apkg pack`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail};
use clap::{Args, ValueHint};

use super::Context;
use super::keygen::Signing;
use super::pack_progress::with_progress;
use crate::publish::Repository;
use crate::publish::download::{Downloader, Source, parse_sha256};
use crate::publish::pack::{self, About, COMPRESSORS, PackOptions, Packer, Profile};
use crate::trust::Digest;

const EXAMPLES: &str = "\
Examples:
  apkg pack node-v20.1.0.tar.xz --name dev-lang.node.core.20.1.0 --sign team.key --out repo
  apkg pack pypi:ruff==0.14.0 --name dev-python.ruff.core.0.14.0 --warm 'ruff --version' --sign team.key --out repo
  apkg pack build/ --name app-misc.hello.core.2.1 --relocate --sign team.key --out repo";

/// Turn a release, a directory or a SquashFS image into a signed package
///
/// Prints the package's path in the repository. Clients see it after the next `apkg publish`. With
/// SOURCE_DATE_EPOCH set, the same input gives the same bytes.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Pack {
    /// A directory, tarball, zip, wheel, .deb, program or SquashFS image; an http(s) URL of one; or
    /// pypi:NAME==VERSION, npm:NAME@VERSION or apt:NAME[=VERSION]
    source: PathBuf,
    /// CATEGORY.PACKAGE[.PART].VERSION[.OS.ARCH]; the platform defaults to this machine's
    #[arg(long, value_name = "FULLNAME")]
    name: String,
    #[command(flatten)]
    signing: Signing,
    /// The repository's directory; it is created if it is missing
    #[arg(long, value_name = "REPO", value_hint = ValueHint::DirPath)]
    out: PathBuf,
    /// The SHA-256 that the source must have; required for a URL
    #[arg(long, value_name = "HEX", value_parser = parse_sha256)]
    sha256: Option<Digest>,
    /// Pack only this folder of the source
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Link bin/NAME to a program in the package, and make that executable; repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = pack::parse_command)]
    command: Vec<(String, PathBuf)>,
    /// Make run paths, links and #! lines relative, so that the package runs from any mount point
    #[arg(long)]
    relocate: bool,
    /// Run this shell line with the new package, and store what it reads as the start-up profile;
    /// repeatable
    #[arg(long, value_name = "COMMAND")]
    warm: Vec<String>,
    /// Let all users read every file, and run those that the owner can
    #[arg(long)]
    world_readable: bool,
    /// How to compress the image [default: gzip]
    #[arg(long, value_name = "NAME", value_parser = COMPRESSORS, aliases = ["comp", "compression"])]
    compressor: Option<String>,
    /// One line about the package, for `info` and `search`
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The software's home page
    #[arg(long, value_name = "URL")]
    homepage: Option<String>,
    /// The software's licence, best as an SPDX expression
    #[arg(long, value_name = "TEXT", alias = "licence")]
    license: Option<String>,
    /// Keep an archive's single top folder instead of dropping it
    #[arg(long, alias = "no-strip")]
    keep_top_folder: bool,
    /// Set a variable for the package's commands; {root} is its folder on the mount. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = pack::parse_variable)]
    env: Vec<(String, String)>,
    /// A start-up profile from `apkg trace`, which clients fetch at the package's first use
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,
    /// Leave out the block index, with which an upgrade fetches only what changed
    #[arg(long)]
    no_index: bool,
}

impl Pack {
    pub(super) fn run(self, Context { options, out, .. }: &Context) -> Result<()> {
        let name = pack::full_name(&self.name)?;
        let key = self.signing.key()?;
        if let Some(file) = self
            .signing
            .sign
            .filter(|file| self.source.is_dir() && pack::is_within(file, &self.source))
        {
            let (file, source) = (file.display(), self.source.display());
            bail!("the private key {file} is inside {source}, and would be published; move it out");
        }
        let profile = self.prefetch.as_deref().map(Profile::load).transpose()?;
        let pack_options = PackOptions {
            about: About {
                description: self.description,
                homepage: self.homepage,
                license: self.license,
            },
            compressor: self.compressor,
            keep_top_folder: self.keep_top_folder,
            root: self.root,
            commands: self.command.into_iter().collect(),
            relocate: self.relocate,
            warm: self.warm,
            world_readable: self.world_readable,
            env: self.env.into_iter().collect(),
            profile: profile.unwrap_or_default(),
            index: !self.no_index,
            epoch: pack::source_date_epoch()?,
            ..PackOptions::new(name)
        };
        let repository = Repository::new(&self.out, options.database());
        pack_options.check()?;
        let source = Source::parse(&self.source)?;
        let packed = with_progress(out, |progress| {
            let mut downloader = Downloader::new(&repository, options.timeout()?, progress);
            let platform = pack_options.name.platform();
            let file = downloader.download_checked(&source, platform, self.sha256)?;
            let packer = Packer {
                repository: &repository,
                key: &key,
                progress,
            };
            let packed = packer.pack(&file.path, &pack_options);
            packed.with_context(|| format!("cannot pack {source}"))
        })?;
        out.report(&packed, || out.line(packed.path.display()))
    }
}
