//! `apkg pack`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, ValueHint};

use super::Context;
use super::keygen::Signing;
use crate::publish::Repository;
use crate::publish::pack::{self, About, COMPRESSORS, PackOptions, Profile};

const EXAMPLES: &str = "\
Examples:
  apkg pack node-v20.1.0.tar.xz --name dev-lang.node.core.20.1.0 --sign team.key --out repo
  apkg pack build/ --name app-misc.hello.core.2.1 --license MIT --sign team.key --out repo";

/// Turn a directory, a tarball or a SquashFS image into a signed package
///
/// Prints the package's path in the repository. Clients see it after the next `apkg publish`. With
/// SOURCE_DATE_EPOCH set, the same input gives the same bytes.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Pack {
    /// A directory, a tarball (plain, gzip, xz or zstd) or a SquashFS image
    source: PathBuf,
    /// CATEGORY.PACKAGE[.PART].VERSION[.OS.ARCH]; the platform defaults to this machine's
    #[arg(long, value_name = "FULLNAME")]
    name: String,
    #[command(flatten)]
    signing: Signing,
    /// The repository's directory; it is created if it is missing
    #[arg(long, value_name = "REPO", value_hint = ValueHint::DirPath)]
    out: PathBuf,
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
    /// Keep a tarball's single top folder instead of dropping it
    #[arg(long, alias = "no-strip")]
    keep_top_folder: bool,
    /// Set a variable for the package's commands; {root} is its folder on the mount. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = pack::parse_variable)]
    env: Vec<(String, String)>,
    /// A start-up profile from `apkg trace`, which clients fetch at the package's first use
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,
}

impl Pack {
    pub(super) fn run(self, Context { options, out }: &Context) -> Result<()> {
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
            env: self.env.into_iter().collect(),
            profile: profile.unwrap_or_default(),
            epoch: pack::source_date_epoch()?,
            ..PackOptions::new(name)
        };
        let repository = Repository::new(&self.out, options.database());
        let packed = pack::pack(&self.source, &pack_options, &repository, &key)?;
        out.report(&packed, || out.line(packed.path.display()))
    }
}
