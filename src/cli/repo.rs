//! `apkg repo`: the databases in the configuration file.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::{Args, Subcommand, ValueHint};
use serde_json::json;

use super::Context;
use crate::config::{self, Addition, Config, Editor, without_credentials};
use crate::daemon::Client;
use crate::trust::Keyring;

/// Add, remove and list the repositories in the configuration file
#[derive(Args)]
#[command(after_help = "Examples:
  apkg repo add https://pkgs.example.org/ --key KEY
  apkg repo add /srv/team --db team --key team.key.pub --channel testing
  apkg repo list
  apkg repo remove team")]
pub struct Repo {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    Add(Add),
    Remove(Remove),
    /// Show each database with its mirrors, keys and channel
    List,
}

/// Add a database, or further mirrors and keys to one
///
/// The database is the one that --db names, and takes --key and --channel. Nothing is fetched.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg repo add https://pkgs.example.org/ --key KEY")]
struct Add {
    /// The repository, then any mirrors of it
    #[arg(required = true, value_name = "URL|DIR", value_hint = ValueHint::DirPath)]
    mirrors: Vec<String>,
    /// A key to trust for the database only; repeatable
    #[arg(long, value_name = "KEY|FILE", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    database_key: Vec<String>,
    /// A key to trust for packages only; repeatable
    #[arg(long, value_name = "KEY|FILE", allow_hyphen_values = true, value_hint = ValueHint::FilePath)]
    package_key: Vec<String>,
}

/// Remove a database, or one of its mirrors
#[derive(Args)]
#[command(
    after_help = "Examples:\n  apkg repo remove team\n  apkg repo remove https://mirror.example.org/"
)]
struct Remove {
    /// A database's name, or a mirror [default: the database that --db names]
    #[arg(value_name = "NAME|URL|DIR")]
    target: Option<String>,
}

impl Repo {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self.action {
            Action::Add(add) => add.run(context),
            Action::Remove(remove) => remove.run(context),
            Action::List => list(context),
        }
    }
}

impl Add {
    fn run(self, context @ Context { options, out, .. }: &Context) -> Result<()> {
        let here = Path::new("");
        let keyring = |for_role: &[String], mut keys: Keyring| -> Result<Keyring> {
            for value in for_role {
                keys.0.extend(config::keys_from(value, here)?);
            }
            Ok(keys)
        };
        let mirrors = self.mirrors.iter().map(|place| config::mirror(place, here));
        let mirrors = mirrors.collect::<Result<Vec<_>>>()?;
        // It may be a disk that is plugged in later.
        let is_absent = |mirror: &&String| !mirror.contains("://") && !Path::new(mirror).is_dir();
        for mirror in mirrors.iter().filter(is_absent) {
            log::warn!("there is no directory {mirror}; a server's address starts with https://");
        }
        let (name, for_both) = (options.database(), options.keys()?);
        let addition = Addition {
            database: name.into(),
            mirrors,
            database_keys: keyring(&self.database_key, for_both.clone())?,
            package_keys: keyring(&self.package_key, for_both)?,
            channel: options.channel.clone(),
        };
        let path = config_path(context)?;
        let config = (Editor::open(&path).and_then(|editor| editor.add(addition)))
            .with_context(|| path.display().to_string())?;

        out.note(format_args!(
            "Saved the database {name} in {}.",
            path.display()
        ));
        let mut databases = config.databases.iter();
        let added = databases
            .find(|database| database.name == name)
            .context("it was not saved")?;
        if added.database_keys.0.is_empty() || added.package_keys.0.is_empty() {
            out.note(
                "It relies on the built-in keys. To trust its own, repeat this with --key KEY.",
            );
        }
        note_running_daemon(context);
        out.report(&describe(added), || Ok(()))
    }
}

impl Remove {
    fn run(self, context @ Context { options, out, .. }: &Context) -> Result<()> {
        let target = self.target.as_deref().or(options.db.as_deref());
        let target =
            target.ok_or_else(|| super::Usage("name a database or a mirror to remove".into()))?;
        let mirror = config::mirror(target, Path::new(""))?;
        let path = config_path(context)?;
        let removed = Editor::open(&path)
            .and_then(|editor| editor.remove(target, &mirror, options.db.as_deref()))
            .with_context(|| path.display().to_string())?;
        for removal in &removed {
            out.note(match &removal.mirror {
                Some(mirror) => format!("Removed {mirror} from the database {}.", removal.database),
                None => format!("Removed the database {}.", removal.database),
            });
        }
        note_running_daemon(context);
        out.report(&removed, || Ok(()))
    }
}

fn list(Context { options, out, .. }: &Context) -> Result<()> {
    let databases = Config::load(options.config.as_deref())?.databases;
    if databases.is_empty() {
        out.note("No repository is configured. Add one with `apkg repo add URL --key KEY`.");
    }
    out.report(&Vec::from_iter(databases.iter().map(describe)), || {
        out.table(databases.iter().flat_map(|database| {
            let row = |label: &str, value: String| [database.name.clone(), label.into(), value];
            let (for_databases, for_packages) =
                (&database.database_keys.0, &database.package_keys.0);
            let mut rows = Vec::new();
            rows.extend(
                database
                    .mirrors
                    .iter()
                    .map(|mirror| row("mirror", without_credentials(mirror))),
            );
            rows.extend(
                for_databases
                    .iter()
                    .map(|key| row("database key", key.to_string())),
            );
            rows.extend(
                for_packages
                    .iter()
                    .map(|key| row("package key", key.to_string())),
            );
            rows.extend(
                database
                    .channel
                    .clone()
                    .map(|channel| row("channel", channel)),
            );
            rows
        }))
    })
}

fn describe(database: &config::Database) -> serde_json::Value {
    json!({
        "name": database.name,
        "mirrors": Vec::from_iter(database.mirrors.iter().map(|mirror| without_credentials(mirror))),
        "database_keys": database.database_keys,
        "package_keys": database.package_keys,
        "channel": database.channel,
    })
}

fn config_path(Context { options, .. }: &Context) -> Result<PathBuf> {
    (options.config.clone().or_else(config::usual_path))
        .context("there is no home directory; set HOME, or pass --config")
}

fn note_running_daemon(Context { options, out, .. }: &Context) {
    if options
        .data()
        .is_ok_and(|data| Client::connect(&data).is_some())
    {
        out.note("The running daemon keeps its settings: unmount and mount again to use these.");
    }
}
