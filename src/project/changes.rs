//! What saving a project changed, and what the user should know about the new lock.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Serialize;

use super::{Lock, LockedPackage};
use crate::name::{FullName, Platform};
use crate::text::Escaped;

/// The result of [`ProjectEditor::save`](super::ProjectEditor::save).
#[derive(Debug, Serialize)]
pub struct LockChanges {
    pub manifest: String,
    pub lock: String,
    /// Whether either file was written.
    pub changed: bool,
    pub added: Vec<FullName>,
    pub removed: Vec<FullName>,
    pub warnings: Vec<String>,
    /// The `.gitattributes` file, if it was given the lock's merge rule.
    #[serde(skip)]
    pub git_attributes: Option<PathBuf>,
}

impl LockChanges {
    /// A line for each package, with its platforms: `+ dev-lang.go.core.1.26.6 (linux.amd64)`.
    pub fn summary(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (sign, names) in [('-', &self.removed), ('+', &self.added)] {
            let mut packages: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for name in names {
                packages
                    .entry(name.without_platform())
                    .or_default()
                    .push(name.platform().to_string());
            }
            let line = |(name, platforms): (_, Vec<_>)| {
                format!("{sign} {name} ({})", platforms.join(", "))
            };
            lines.extend(packages.into_iter().map(line));
        }
        lines
    }
}

/// The packages of `lock` that `other` lacks, or has with another id.
pub fn only_in(lock: &Lock, other: &Lock) -> Vec<FullName> {
    let is_in_other = |package: &LockedPackage| {
        other
            .packages()
            .any(|old| old.id == package.id && old.name == package.name)
    };
    let names = lock
        .packages()
        .filter(|package| !is_in_other(package))
        .map(|package| package.name.clone());
    Vec::from_iter(BTreeSet::from_iter(names))
}

/// A warning for each pair of this machine's tools that have a command in common.
pub fn shared_commands(lock: &Lock) -> Vec<String> {
    let tools = Vec::from_iter(lock.tools(Platform::host()));
    let mut warnings = Vec::new();
    for (position, first) in tools.iter().enumerate() {
        for second in tools
            .iter()
            .skip(position + 1)
            .filter(|second| second.name != first.name)
        {
            if let Some(command) = first
                .commands
                .iter()
                .find(|command| second.commands.contains(command))
            {
                warnings.push(format!(
                    "{} and {} both have the command {}; the first provides it",
                    first.name,
                    second.name,
                    Escaped(command)
                ));
            }
        }
    }
    warnings
}
