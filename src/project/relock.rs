//! Makes a new lock from an old one: which entries stay, and how newly resolved ones join them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Dependency, Lock, LockedPackage, Reference, Tool};
use crate::name::Platform;

/// What to lock, and what may move.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockRequest {
    pub tools: Vec<Tool>,
    pub old: Lock,
    /// The names of the tools that move to their newest version.
    pub upgrade: BTreeSet<String>,
    /// Whether tools that are locked are looked for on the platforms that they lack.
    pub add_new_platforms: bool,
}

/// The answer to a [`LockRequest`].
#[derive(Debug, Serialize, Deserialize)]
pub struct NewLock {
    pub lock: Lock,
    pub warnings: Vec<String>,
}

impl LockRequest {
    /// Whether `tool` has to be looked for in the catalogs, given the platforms where it stays locked.
    pub fn must_resolve(&self, tool: &Tool, kept: &BTreeSet<Platform>) -> bool {
        self.add_new_platforms
            || !kept.contains(&Platform::host())
            || *kept != self.old.platforms_of(tool)
    }

    /// A warning for each platform where the old lock had a tool and `new` has not.
    pub fn lost_platforms(&self, new: &Lock) -> Vec<String> {
        let mut warnings = Vec::new();
        for tool in &self.tools {
            let (before, after) = (self.old.platforms_of(tool), new.platforms_of(tool));
            let warning = |platform| {
                format!("{tool} was not found for {platform}, and is no longer locked for it")
            };
            warnings.extend(before.difference(&after).map(warning));
        }
        warnings
    }

    /// The old entries of `tool` whose version may stay, on every platform, oldest first.
    pub fn reusable<'a>(&'a self, tool: &'a Tool) -> impl Iterator<Item = &'a LockedPackage> {
        let selector = tool.selector();
        self.old.packages().filter(move |package| {
            // Every version matches `latest`, but changing a tool to it asks for the newest.
            let became_latest = selector.version.is_none()
                && package
                    .tool
                    .as_ref()
                    .is_some_and(|old| old.selector().version.is_some());
            package.is_for(tool)
                && selector.matches(&package.name)
                && !became_latest
                && !self.upgrade.contains(&tool.name)
        })
    }

    /// The part of the old lock that stays as it is.
    pub fn kept(&self) -> Lock {
        let mut kept = Lock::default();
        for platform in self.old.platforms() {
            for tool in &self.tools {
                // After a merge there can be two.
                let newest = self
                    .reusable(tool)
                    .filter(|package| package.platform == platform)
                    .last();
                let Some((package, dependencies)) =
                    newest.and_then(|package| Some((package, self.old.dependencies(package)?)))
                else {
                    continue;
                };
                kept.packages.extend(dependencies);
                kept.packages.insert(LockedPackage {
                    tool: Some(tool.clone()),
                    ..package.clone()
                });
            }
        }
        kept
    }
}

impl Lock {
    /// Adds newly resolved packages. Where they need something that is locked already, they get the
    /// locked package, so that adding a tool changes nothing for the others.
    pub fn add(&mut self, packages: Vec<LockedPackage>) {
        let locked = self.clone();
        for mut package in packages {
            let others = || locked.packages_for(package.platform);
            let same = others()
                .find(|other| (&other.name, &other.database) == (&package.name, &package.database));
            if let Some(same) = same {
                (package.id, package.needs) = (same.id, same.needs.clone());
            }
            let locked_target = |needed: &Dependency| {
                let mut known = others().flat_map(|other| &other.needs);
                let known = known.find(|known| {
                    (&known.database, &known.reference) == (&needed.database, &needed.reference)
                });
                known
                    .filter(|_| same.is_none() && needed.reference != Reference::FullName)
                    .unwrap_or(needed)
                    .clone()
            };
            package.needs = package.needs.iter().map(locked_target).collect();
            self.packages.insert(package);
        }
    }

    /// Gives each prefix one target and each script the project's own interpreter, and drops the
    /// entries that no tool needs.
    pub fn normalized(&self) -> Self {
        let retarget = |package: &LockedPackage| LockedPackage {
            needs: (package.needs.iter())
                .map(|needed| self.preferred_target(package.platform, needed))
                .collect(),
            ..package.clone()
        };
        let all = Self {
            packages: self.packages().map(retarget).collect(),
        };
        let mut packages = BTreeSet::from_iter(
            all.packages()
                .filter(|package| package.tool.is_some())
                .cloned(),
        );
        for tool in packages.clone() {
            let is_no_tool = |package: &LockedPackage| {
                !all.tools(package.platform)
                    .any(|tool| (&tool.name, &tool.database) == (&package.name, &package.database))
            };
            packages.extend(
                all.dependencies(&tool)
                    .into_iter()
                    .flatten()
                    .filter(is_no_tool),
            );
        }
        Self { packages }
    }

    fn preferred_target(&self, platform: Platform, needed: &Dependency) -> Dependency {
        let preferred = match &needed.reference {
            Reference::Command(command) => {
                let tool = self
                    .tools(platform)
                    .find(|tool| tool.commands.contains(command));
                tool.map(|tool| Dependency {
                    name: tool.name.clone(),
                    database: tool.database.clone(),
                    reference: needed.reference.clone(),
                })
            }
            Reference::Prefix(_) => {
                let all = self
                    .packages_for(platform)
                    .flat_map(|package| &package.needs);
                all.filter(|other| {
                    (&other.database, &other.reference) == (&needed.database, &needed.reference)
                })
                .max()
                .cloned()
            }
            Reference::FullName | Reference::Library(_) => None,
        };
        preferred.unwrap_or_else(|| needed.clone())
    }

    /// All that `package` needs, directly or not, as entries of dependencies. `None` if it or one of
    /// them is missing or has two ids.
    pub(super) fn dependencies(&self, package: &LockedPackage) -> Option<Vec<LockedPackage>> {
        let itself = Dependency {
            name: package.name.clone(),
            database: package.database.clone(),
            reference: Reference::FullName,
        };
        let (mut found, mut pending) = (BTreeMap::new(), vec![&itself]);
        while let Some(needed) = pending.pop() {
            let mut entries = self
                .packages_for(package.platform)
                .filter(|other| other.satisfies(needed));
            let entry = entries.next()?;
            if entries.any(|other| other.id != entry.id) {
                return None;
            }
            if found
                .insert((&entry.database, entry.name.as_str()), entry)
                .is_none()
            {
                pending.extend(&entry.needs);
            }
        }
        let as_dependency = |entry: &LockedPackage| LockedPackage {
            tool: None,
            commands: Vec::new(),
            ..entry.clone()
        };
        Some(
            found
                .into_values()
                .filter(|entry| !entry.satisfies(&itself))
                .map(as_dependency)
                .collect(),
        )
    }
}
