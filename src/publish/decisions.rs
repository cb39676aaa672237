//! The publisher's pins, withdrawals and replaced builds, which the next release applies.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::repository::{Builds, Repository, RepositoryLock, create_directory};
use crate::error::Failure;
use crate::format::apdb::{MAX_FIELD, Pin};
use crate::name::{FullName, Platform};
use crate::{atomic, text};

const FORMAT: u32 = 1;

/// The content of `decisions/DB.json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Decisions {
    format: u32,
    pub pins: BTreeSet<Pin>,
    /// Full names. Their files stay, for the programs that are still running from them.
    pub withdrawn: BTreeSet<String>,
    /// The paths of builds whose name was packed again. Two builds can have the same creation time.
    pub replaced: BTreeSet<String>,
}

impl Decisions {
    pub fn load(repository: &Repository) -> Result<Self> {
        let path = file_path(repository);
        let read = || -> Result<Self> {
            let bytes = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return Self::from_current_release(repository);
                }
                bytes => bytes?,
            };
            let text = text::decode(&bytes)?;
            let json: serde_json::Value = serde_json::from_str(&text)?;
            ensure!(
                json.get("format").and_then(|format| format.as_u64()) == Some(FORMAT.into()),
                "its \"format\" is not {FORMAT}; if a newer apkg wrote it, upgrade this one"
            );
            Ok(serde_json::from_str(&text)?)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// For a repository without the file: a mirror, or one that other tools made.
    fn from_current_release(repository: &Repository) -> Result<Self> {
        let mut decisions = Self::default();
        for platform in Platform::all() {
            decisions
                .pins
                .extend(repository.current_listing(platform)?.pins);
        }
        Ok(decisions)
    }

    /// Whether the repository has the file.
    pub fn is_saved(repository: &Repository) -> Result<bool> {
        let path = file_path(repository);
        path.try_exists()
            .with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn save(&mut self, repository: &Repository, _: &RepositoryLock) -> Result<()> {
        let path = file_path(repository);
        self.format = FORMAT;
        create_directory(&repository.root.join(DIRECTORY))?;
        atomic::write(
            &path,
            (serde_json::to_string_pretty(self)? + "\n").as_bytes(),
        )
        .with_context(|| format!("cannot write {}", path.display()))
    }

    /// The names that the next release will have.
    fn names_to_publish<'a>(&'a self, builds: &'a Builds) -> impl Iterator<Item = FullName> + 'a {
        let names = builds.keys().filter(|&name| !self.withdrawn.contains(name));
        names.filter_map(|name| name.parse().ok())
    }
}

const DIRECTORY: &str = "decisions";

fn file_path(repository: &Repository) -> PathBuf {
    repository
        .root
        .join(DIRECTORY)
        .join(format!("{}.json", repository.database))
}

/// Whether a pin lets its prefix resolve to this package.
pub fn pin_matches(pin: &Pin, name: &FullName) -> bool {
    let rest = name
        .as_str()
        .strip_prefix(&pin.prefix)
        .and_then(|rest| rest.strip_prefix('.'));
    rest.and_then(|rest| rest.strip_prefix(&pin.version))
        .is_some_and(|rest| rest.starts_with('.'))
}

/// Loads, edits and saves the decisions under the repository's lock.
fn edit_decisions<T>(
    repository: &Repository,
    edit: impl FnOnce(&mut Decisions) -> Result<T>,
) -> Result<T> {
    let lock = repository.lock()?;
    let mut decisions = Decisions::load(repository)?;
    let result = edit(&mut decisions)?;
    decisions.save(repository, &lock)?;
    Ok(result)
}

/// Replaces the channel's pin of that prefix. Returns the newest package that the pin allows, for
/// this machine's platform if there is one.
pub fn pin(repository: &Repository, pin: Pin) -> Result<FullName> {
    let Pin {
        channel,
        prefix,
        version,
    } = &pin;
    ensure!(
        channel != "latest",
        "the channel \"latest\" always has the newest packages; pin in another, such as \"stable\""
    );
    ensure!(
        (1..=MAX_FIELD).contains(&channel.len())
            && !channel.contains(|c: char| c.is_whitespace() || text::acts_on_terminal(c)),
        "\"{channel}\" cannot be a channel: use 1 to {MAX_FIELD} bytes, without spaces"
    );
    ensure!(
        prefix.contains('.'),
        "\"{prefix}\" cannot be pinned: a name has at least two sections, such as libs.zlib"
    );
    edit_decisions(repository, |decisions| {
        let builds = repository.builds()?;
        let mut names: Vec<_> = decisions
            .names_to_publish(&builds)
            .filter(|name| name.has_prefix(prefix))
            .collect();
        names.sort();
        let matching = names.iter().filter(|name| pin_matches(&pin, name));
        let Some(newest) = matching.max_by_key(|name| name.platform() == Platform::host()) else {
            let cause =
                format!("the pin matches nothing: no package starts with {prefix}.{version}.");
            bail!(with_newest(cause, &names));
        };
        decisions
            .pins
            .retain(|old| (&old.channel, &old.prefix) != (channel, prefix));
        decisions.pins.insert(pin.clone());
        Ok(newest.clone())
    })
}

/// Removes the channel's pin of that prefix, and returns it.
pub fn unpin(repository: &Repository, channel: &str, prefix: &str) -> Result<Pin> {
    edit_decisions(repository, |decisions| {
        let is_named = |pin: &Pin| pin.channel == channel && pin.prefix == prefix;
        let removed = decisions.pins.extract_if(.., is_named).last();
        removed.with_context(|| {
            let file = file_path(repository);
            format!(
                "the channel \"{channel}\" does not pin {prefix}; {} lists the pins",
                file.display()
            )
        })
    })
}

/// Leaves a package out of later releases. Returns its full name.
pub fn withdraw(repository: &Repository, name: &str) -> Result<String> {
    edit_decisions(repository, |decisions| {
        let builds = repository.builds()?;
        let full_name = with_platform(name);
        if !builds.contains_key(&full_name) {
            let mut names: Vec<_> = decisions
                .names_to_publish(&builds)
                .filter(|full| full.has_prefix(name))
                .collect();
            names.sort();
            let root = repository.root.display();
            let cause = format!("{root} has no package with the full name {full_name}");
            bail!(with_newest(cause, &names));
        }
        decisions.withdrawn.insert(full_name.clone());
        if full_name != name {
            let others = decisions.names_to_publish(&builds);
            for other in others.filter(|other| other.without_platform() == name) {
                log::warn!("{other} stays; withdraw it by that name");
            }
        }
        Ok(full_name)
    })
}

/// Undoes a withdrawal. Returns the package's full name.
pub fn restore(repository: &Repository, name: &str) -> Result<String> {
    edit_decisions(repository, |decisions| {
        let name = with_platform(name);
        decisions.withdrawn.take(&name).with_context(|| {
            format!(
                "{name} is not withdrawn; {} lists what is",
                file_path(repository).display()
            )
        })
    })
}

/// Adds this machine's platform to a name that has none.
fn with_platform(name: &str) -> String {
    match Platform::split_suffix(name) {
        Some(_) => name.to_owned(),
        None => format!("{name}.{}", Platform::host()),
    }
}

/// A failure whose hints are the newest few of some sorted names.
fn with_newest(cause: String, names: &[FullName]) -> Failure {
    let hints = names
        .iter()
        .rev()
        .take(5)
        .map(|name| format!("there is {name}"));
    hints.fold(Failure::other(cause), Failure::hint)
}
