//! What a need leads to. `install`, `run`, `info`, `lock`, `pack` and `mirror` all ask here.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::needs::{Library, Need, Reach};
use super::place::{Outside, PackagePath};
use super::system::System;
use crate::name::FullName;

/// The packages that one package's references can lead to.
///
/// A client has at most one answer to each question. A repository has one for each channel and
/// platform from which the package can be used.
pub trait Packages {
    type Package;

    /// What a full name or a prefix means.
    fn named(&mut self, database: &str, name: &str) -> Result<Vec<Self::Package>>;

    /// The package whose entry wins in the merged `ld.so.cache`.
    fn with_library(&mut self, library: &Library) -> Result<Vec<CacheEntry<Self::Package>>>;

    fn with_command(&mut self, command: &str) -> Result<Vec<Self::Package>>;

    /// Whether the package's metadata shows that it has `path`. It fetches nothing.
    fn lists(&mut self, package: &Self::Package, path: &Path) -> bool;

    /// Whether the package has `path`, which can be a symlink to the outside. It can open the image.
    fn contains(&mut self, package: &Self::Package, path: &Path) -> Result<bool>;
}

/// The package that an entry of the merged `ld.so.cache` comes from.
pub struct CacheEntry<P> {
    package: P,
    /// The entry's path, if that does not go through the package's full name. A cache that came
    /// with the package's source can have such entries.
    redirect: Option<PackagePath>,
}

impl<P> CacheEntry<P> {
    pub fn new(package: P, name: &FullName, path: &Path) -> Self {
        let redirect = PackagePath::of(path).filter(|path| path.name != name.as_str());
        Self { package, redirect }
    }
}

/// How one package reaches another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Via {
    /// A path through this full name or prefix.
    Name(String),
    /// This entry of `ld.so.cache`.
    Library(String),
    /// This command, which a script looks for on `PATH`.
    Command(String),
}

/// A package that belongs in the closure because of a need.
pub struct Dependency<P> {
    pub package: P,
    pub via: Via,
    /// A path that was looked for in the package, and is not there.
    pub lacks: Option<PathBuf>,
}

/// What satisfies a need on this machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A package, by a path or on `PATH`.
    Package,
    /// A package, but only if the loader is given the packages' `ld.so.cache`.
    Cache,
    /// This folder of this machine, which a run path names.
    SystemFolder(PathBuf),
    System,
    /// No package has the name in the path.
    UnknownPackage,
    Missing,
    /// Only another platform's machine, or a file that was not fetched, could tell.
    Unchecked,
}

/// The answer for one need. Its dependencies are the same on every machine.
pub struct Resolution<P> {
    pub source: Source,
    pub dependencies: Vec<Dependency<P>>,
}

/// Looks up the needs of one package.
pub struct Resolver<'a, S> {
    pub packages: S,
    /// `None` if the package is going to run on other machines than this one.
    pub system: Option<&'a System>,
    /// Whether to open other packages only to learn if a file is missing.
    pub checks_paths: bool,
}

impl<S: Packages> Resolver<'_, S> {
    pub fn resolve(&mut self, need: &Need) -> Result<Resolution<S::Package>> {
        let mut dependencies = Vec::new();
        let source = match need {
            Need::Package(path) => self.follow(path, self.checks_paths, &mut dependencies)?,
            Need::Library(library) => self.find_library(library, &mut dependencies)?,
            Need::Command(command) => {
                let providers = self.packages.with_command(command)?.into_iter();
                dependencies.extend(providers.map(|package| Dependency {
                    package,
                    via: Via::Command(command.clone()),
                    lacks: None,
                }));
                match dependencies.is_empty() {
                    true => self.on_system(|system| system.has_command(command.as_ref())),
                    false => Source::Package,
                }
            }
            Need::System(path) => self.on_system(|system| system.has_path(path)),
            Need::Dangling(_) => Source::Missing,
        };
        Ok(Resolution {
            source,
            dependencies,
        })
    }

    fn on_system(&self, has: impl FnOnce(&System) -> bool) -> Source {
        match self.system.map(has) {
            Some(true) => Source::System,
            Some(false) => Source::Missing,
            None => Source::Unchecked,
        }
    }

    /// The package in a path is a dependency whether or not it has the file.
    fn follow(
        &mut self,
        target: &PackagePath,
        may_open: bool,
        dependencies: &mut Vec<Dependency<S::Package>>,
    ) -> Result<Source> {
        let packages = self.packages.named(&target.database, &target.name)?;
        if packages.is_empty() {
            return Ok(Source::UnknownPackage);
        }
        let mut source = Source::Package;
        for package in packages {
            let mut lacks = None;
            if !self.packages.lists(&package, &target.path) {
                if !may_open {
                    source = Source::Unchecked;
                } else if !self.packages.contains(&package, &target.path)? {
                    (source, lacks) = (Source::Missing, Some(target.path.clone()));
                }
            }
            let via = Via::Name(target.name.clone());
            dependencies.push(Dependency {
                package,
                via,
                lacks,
            });
        }
        Ok(source)
    }

    /// The position in the run path of a package's folder that has the library.
    fn find_on_run_path(
        &mut self,
        library: &Library,
        may_open: bool,
        dependencies: &mut Vec<Dependency<S::Package>>,
    ) -> Result<Option<usize>> {
        for (position, folder) in library.run_path.iter().enumerate() {
            if let Outside::Package(folder) = folder {
                let file = PackagePath {
                    path: folder.path.join(&library.name),
                    ..folder.clone()
                };
                if self.follow(&file, may_open, dependencies)? == Source::Package {
                    return Ok(Some(position));
                }
            }
        }
        Ok(None)
    }

    /// The loader's order is the run path, the system's libraries, and then the packages' cache.
    fn find_library(
        &mut self,
        library: &Library,
        dependencies: &mut Vec<Dependency<S::Package>>,
    ) -> Result<Source> {
        let own = library.own_copy.as_ref().map(|copy| copy.reach);
        let mut position = self.find_on_run_path(library, false, dependencies)?;
        let mut providers = Vec::new();
        if position.is_none() && matches!(own, None | Some(Reach::Never)) {
            providers = self.packages.with_library(library)?;
        }
        let in_cache = !providers.is_empty() || own == Some(Reach::Cache);
        if position.is_none() && (self.checks_paths || in_cache) {
            position = self.find_on_run_path(library, true, dependencies)?;
        }
        let mut cache = in_cache.then_some(Source::Cache);
        // A provider is a dependency even if this machine has the library, since others may not.
        for CacheEntry { package, redirect } in providers.into_iter().filter(|_| position.is_none())
        {
            dependencies.push(Dependency {
                package,
                via: Via::Library(library.name.to_string_lossy().into_owned()),
                lacks: None,
            });
            if let Some(path) = redirect
                && let Source::Missing | Source::UnknownPackage =
                    self.follow(&path, self.checks_paths, dependencies)?
            {
                cache = None;
            }
        }

        let searched = library.run_path.iter().take(position.unwrap_or(usize::MAX));
        for folder in searched {
            if let (Outside::System(folder), Some(system)) = (folder, self.system)
                && system.folder_has(folder, library)
            {
                return Ok(Source::SystemFolder(folder.clone()));
            }
        }
        if position.is_some() || own == Some(Reach::RunPath) {
            return Ok(Source::Package);
        }
        Ok(match self.on_system(|system| system.has_library(library)) {
            Source::System => Source::System,
            absent => cache.unwrap_or(absent),
        })
    }
}
