//! `apkg publish`, and the commands that shape the next release: `pin`, `unpin` and `withdraw`.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueHint};
use serde::Serialize;
use serde_json::json;

use super::Context;
use super::keygen::Signing;
use super::options::keys_from;
use crate::format::apdb;
use crate::publish::{self, Repository};
use crate::trust::Keyring;

/// The argument that names a repository.
#[derive(Args)]
#[command(about = None, long_about = None)]
struct RepoArgument {
    /// The repository's directory
    #[arg(value_name = "REPO", value_hint = ValueHint::DirPath)]
    directory: PathBuf,
}

impl RepoArgument {
    fn open(&self, context: &Context) -> Result<Repository> {
        Repository::open(&self.directory, context.options.database())
    }

    /// Prints a decision, and says that it takes effect at the next `publish`.
    fn report(
        &self,
        Context { out, .. }: &Context,
        decision: &impl Serialize,
        text: impl Display,
    ) -> Result<()> {
        out.report(decision, || {
            out.note(format_args!(
                "{text} after the next `apkg publish {}`.",
                self.directory.display()
            ));
            Ok(())
        })
    }
}

/// Release a repository's packages, pins and withdrawals to its clients
///
/// Checks every new package, then writes each platform's database, its deltas, and last its LATEST
/// files. Clients never see half a release, and a second publisher waits for the first.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg publish repo --sign team.key")]
pub struct Publish {
    #[command(flatten)]
    repository: RepoArgument,
    #[command(flatten)]
    signing: Signing,
    /// Refuse new packages that none of these public keys signed; repeatable
    #[arg(long, value_name = "KEY|FILE", allow_hyphen_values = true)]
    package_key: Vec<String>,
}

impl Publish {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let key = self.signing.key()?;
        let mut allowed = Keyring::default();
        for value in &self.package_key {
            allowed.0.extend(keys_from(value)?);
        }
        let published = publish::publish(&self.repository.open(context)?, &key, &allowed)?;
        let out = &context.out;
        for other in published
            .package_keys
            .iter()
            .filter(|&&it| it != published.database_key)
        {
            out.note(format_args!(
                "Clients must also trust the package key {other}"
            ));
        }
        out.report(&published, || {
            out.table(published.platforms.iter().map(|changes| {
                let (added, removed) = (changes.added.len(), changes.removed.len());
                let noun = if changes.packages == 1 {
                    "package"
                } else {
                    "packages"
                };
                [
                    changes.platform.to_string(),
                    published.version.clone(),
                    format!(
                        "{} {noun} ({added} added, {removed} removed)",
                        changes.packages
                    ),
                ]
            }))
        })
    }
}

/// Hold a name at a version, for the clients that follow a channel
#[derive(Args)]
#[command(after_help = "Example:\n  apkg pin repo stable dev-lang.node.core 20")]
pub struct Pin {
    #[command(flatten)]
    repository: RepoArgument,
    /// Clients follow `stable` unless they choose another
    #[arg(value_name = "CHANNEL")]
    in_channel: String,
    /// The name, exactly as clients look it up
    prefix: String,
    /// The version, or its first sections
    #[arg(value_name = "VERSION")]
    at_version: String,
}

impl Pin {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let pin = apdb::Pin {
            channel: self.in_channel,
            prefix: self.prefix,
            version: self.at_version,
        };
        let newest = publish::pin(&self.repository.open(context)?, pin.clone())?;
        let text = format_args!("In {}, {} will be {newest}", pin.channel, pin.prefix);
        self.repository.report(context, &pin, text)
    }
}

/// Let a pinned name follow the newest version again
#[derive(Args)]
#[command(after_help = "Example:\n  apkg unpin repo stable dev-lang.node.core")]
pub struct Unpin {
    #[command(flatten)]
    repository: RepoArgument,
    /// The channel that has the pin
    #[arg(value_name = "CHANNEL")]
    in_channel: String,
    /// The pinned name
    prefix: String,
}

impl Unpin {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let pin = publish::unpin(
            &self.repository.open(context)?,
            &self.in_channel,
            &self.prefix,
        )?;
        let text = format_args!(
            "In {}, {} will be the newest version",
            pin.channel, pin.prefix
        );
        self.repository.report(context, &pin, text)
    }
}

/// Take a package out of a repository's releases
///
/// Its file stays, so that programs which are running from it keep working.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg withdraw repo dev-lang.node.core.20.1.0.linux.amd64")]
pub struct Withdraw {
    #[command(flatten)]
    repository: RepoArgument,
    /// The package; the platform defaults to this machine's
    #[arg(value_name = "FULLNAME")]
    name: String,
    /// Bring a withdrawn package back
    #[arg(long)]
    undo: bool,
}

impl Withdraw {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let repository = self.repository.open(context)?;
        let (name, state) = if self.undo {
            (publish::restore(&repository, &self.name)?, "back")
        } else {
            (publish::withdraw(&repository, &self.name)?, "gone")
        };
        let decision = json!({ "name": name, "withdrawn": !self.undo });
        self.repository
            .report(context, &decision, format_args!("{name} will be {state}"))
    }
}
