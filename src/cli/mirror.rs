//! `apkg mirror`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Args, ValueHint};
use indicatif::{HumanBytes, ProgressBar};

use super::{Context, options, progress};
use crate::name::Platform;
use crate::publish::{Repository, mirror};
use crate::remote::Remote;

const EXAMPLES: &str = "\
Examples:
  apkg mirror https://pkgs.example.org/ /srv/apkg --key team.key.pub
  apkg mirror https://pkgs.example.org/ /mnt/usb dev-lang.node.core.20 --key team.key.pub";

/// Make a checked copy of a repository, with its original signatures
///
/// Run it again to resume, or to fetch what is new. A copy of only some packages still has the
/// whole catalog: the others resolve, and cannot be read.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Mirror {
    /// The repository to copy: a URL or a directory
    url: String,
    /// Where the copy goes; it is created if it is missing
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Copy only the packages that match these prefixes or short names, and what they need
    prefix: Vec<String>,
    /// Copy only this platform; repeatable
    #[arg(long, value_name = "OS.ARCH")]
    platform: Vec<Platform>,
}

impl Mirror {
    pub(super) fn run(self, Context { options, out, .. }: &Context) -> Result<()> {
        let settings = options.settings()?;
        let database = settings.databases.first().context("no database is set")?;
        let bar = match out.quiet {
            true => ProgressBar::hidden(),
            false => progress::bar("packages", Some((0, 0))),
        };
        let mirror = mirror::Mirror {
            origin: &Remote::new(&[options::mirror(&self.url)?], settings.timeout)?,
            database_keys: &database.database_keys,
            package_keys: &database.package_keys,
            copy: &Repository::new(&self.dir, &database.name),
            progress: &|done, total| {
                bar.set_length(total);
                bar.set_position(done);
            },
        };
        let mirrored = mirror.run(&self.platform, &self.prefix);
        bar.finish_and_clear();
        let mirrored = mirrored?;
        out.report(&mirrored, || {
            let versions = mirrored.versions.iter();
            out.table(versions.map(|(platform, version)| [platform.to_string(), version.clone()]))?;
            let bytes = HumanBytes(mirrored.bytes_fetched);
            out.line(format_args!(
                "packages: {}, new: {}, fetched: {bytes}",
                mirrored.packages, mirrored.fetched
            ))
        })
    }
}
