//! What a lock says, and whether that agrees with `apkg.toml`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Tool;
use crate::name::{FullName, Platform};
use crate::trust::Digest;

/// The exact packages of a project's tools and of all that they need, for each platform.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub(super) packages: BTreeSet<LockedPackage>,
}

/// One package, for the machines of one platform.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockedPackage {
    pub name: FullName,
    pub database: String,
    /// The machines' platform. The package's own can differ, as `any.any` does.
    pub platform: Platform,
    pub id: Digest,
    /// The line of `apkg.toml` that it was locked for. `None` for a dependency.
    pub tool: Option<Tool>,
    /// A tool's commands, so that a shim needs no catalog to find them.
    pub commands: Vec<String>,
    pub needs: BTreeSet<Dependency>,
}

/// Another locked package of the same platform that a package needs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dependency {
    pub name: FullName,
    pub database: String,
    pub reference: Reference,
}

/// How a package refers to a dependency.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reference {
    FullName,
    Prefix(String),
    /// An entry of `ld.so.cache`.
    Library(String),
    /// A command that a script looks for on `PATH`.
    Command(String),
}

impl LockedPackage {
    /// Whether it was locked for a tool of that name, at whatever version.
    pub fn is_for(&self, tool: &Tool) -> bool {
        self.tool
            .as_ref()
            .is_some_and(|locked| locked.name == tool.name)
    }

    pub(super) fn satisfies(&self, dependency: &Dependency) -> bool {
        (&self.name, &self.database) == (&dependency.name, &dependency.database)
    }
}

impl Lock {
    /// In order of their names.
    pub fn packages(&self) -> impl Iterator<Item = &LockedPackage> {
        self.packages.iter()
    }

    /// The tools and dependencies for one platform.
    pub fn packages_for(&self, platform: Platform) -> impl Iterator<Item = &LockedPackage> {
        self.packages()
            .filter(move |package| package.platform == platform)
    }

    /// The tools for one platform. Of two that have the same command, the first provides it.
    pub fn tools(&self, platform: Platform) -> impl Iterator<Item = &LockedPackage> {
        self.packages_for(platform)
            .filter(|package| package.tool.is_some())
    }

    /// The commands of every tool, on any platform.
    pub fn commands(&self) -> BTreeSet<&str> {
        self.packages()
            .flat_map(|package| &package.commands)
            .map(String::as_str)
            .collect()
    }

    /// The platforms that have any package.
    pub fn platforms(&self) -> BTreeSet<Platform> {
        self.packages().map(|package| package.platform).collect()
    }

    /// The platforms for which a tool of that name is locked.
    pub fn platforms_of(&self, tool: &Tool) -> BTreeSet<Platform> {
        let packages = self.packages().filter(|package| package.is_for(tool));
        packages.map(|package| package.platform).collect()
    }

    /// Why this is not a lock of `tools`, as messages. Empty if it is one.
    pub fn differences(&self, tools: &[Tool]) -> Vec<String> {
        let mut found =
            BTreeSet::from_iter(tools.iter().flat_map(|tool| self.differences_from(tool)));
        for package in self
            .packages()
            .filter(|package| !tools.iter().any(|tool| package.is_for(tool)))
        {
            found.extend(
                (package.tool.iter())
                    .map(|tool| format!("{} is locked, but is not in apkg.toml", tool.name)),
            );
        }
        for platform in self.platforms() {
            found.extend(self.contradictions(platform));
        }
        found.into_iter().collect()
    }

    /// Why `tool` is not locked as `apkg.toml` has it.
    pub fn differences_from(&self, tool: &Tool) -> Vec<String> {
        let mut found = BTreeSet::new();
        if self.platforms_of(tool).is_empty() {
            found.insert(format!("{tool} is not locked"));
        }
        for package in self.packages().filter(|package| package.is_for(tool)) {
            if let Some(locked) = package
                .tool
                .as_ref()
                .filter(|it| it.selector() != tool.selector())
            {
                found.insert(format!("apkg.toml asks for {tool}, but {locked} is locked"));
            } else if !tool.selector().matches(&package.name) {
                found.insert(format!("{} does not match {tool}", package.name));
            }
        }
        found.into_iter().collect()
    }

    /// Errors that a merge or an edit can leave, as messages: a name that is locked as two packages,
    /// or a dependency that is not locked.
    pub fn contradictions(&self, platform: Platform) -> Vec<String> {
        let mut found = Vec::new();
        let (mut ids, mut tools, mut prefixes) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for package in self.packages_for(platform) {
            let name = &package.name;
            if *ids
                .entry((&package.database, name.as_str()))
                .or_insert(package.id)
                != package.id
            {
                found.push(format!("{name} is locked with two ids"));
            }
            if let Some(tool) = &package.tool
                && let Some(other) = tools
                    .insert(&tool.name, name)
                    .filter(|&other| other != name)
            {
                found.push(format!(
                    "{} is locked as both {other} and {name}",
                    tool.name
                ));
            }
        }
        for package in self.packages_for(platform) {
            for Dependency {
                name,
                database,
                reference,
            } in &package.needs
            {
                if !ids.contains_key(&(database, name.as_str())) {
                    found.push(format!(
                        "{} needs {name}, which is not locked",
                        package.name
                    ));
                }
                if let Reference::Prefix(prefix) = reference
                    && let Some(other) = prefixes
                        .insert((database, prefix), name)
                        .filter(|&other| other != name)
                {
                    found.push(format!("{prefix} is locked as both {other} and {name}"));
                }
            }
        }
        found
    }
}
