//! Answers the resolver's questions from the files in a repository's folder, published or not.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::format::metadata::Metadata;
use crate::name::{FullName, Platform, collation_key};
use crate::publish::decisions::Decisions;
use crate::publish::package_file::PackageFile;
use crate::publish::repository::Repository;
use crate::references::{CacheEntry, Contents, Files, Library, Packages, Place};

/// A package that the new one can refer to.
#[derive(Clone)]
pub struct Neighbor {
    pub name: FullName,
    /// `None` for the new package itself, which a path through its prefix leads to.
    file: Option<PathBuf>,
}

/// A new package, and those that are already in its repository. Of several, the newest counts.
///
/// A package file that cannot be opened is skipped here; `publish` reports it.
pub struct Neighbors<'a, F> {
    new: &'a Contents<'a, F>,
    platform: Platform,
    /// Oldest first.
    packages: Vec<Neighbor>,
    provided: Option<Provided>,
}

/// The newest package with each library and each command.
#[derive(Default)]
struct Provided {
    libraries: HashMap<(OsString, u32), (Neighbor, PathBuf)>,
    commands: HashMap<String, Neighbor>,
}

impl<'a, F> Neighbors<'a, F> {
    pub fn new(new: &'a Contents<'a, F>, name: &FullName, repository: &Repository) -> Result<Self> {
        let mut packages = Vec::new();
        let decisions = Decisions::load(repository)?;
        for (other, mut paths) in repository.builds()? {
            paths.retain(|path| {
                !decisions.replaced.contains(path) && !decisions.withdrawn.contains(&other)
            });
            if let Some(other) = other.parse::<FullName>().ok().filter(|other| other != name) {
                packages.extend(paths.iter().map(|path| Neighbor {
                    name: other.clone(),
                    file: Some(repository.packages_dir().join(path)),
                }));
            }
        }
        packages.push(Neighbor {
            name: name.clone(),
            file: None,
        });
        packages.sort_by_cached_key(|package| collation_key(package.name.as_str()));
        Ok(Self {
            new,
            platform: name.platform(),
            packages,
            provided: None,
        })
    }

    /// The newest package whose `ld.so.cache` lists the library, and the path there. A package
    /// without commands comes first, since a program may bring an old or altered copy for itself.
    pub fn library_provider(&mut self, library: &Library) -> Option<(Neighbor, PathBuf)> {
        let key = (library.name.clone(), library.abi);
        self.provided().libraries.get(&key).cloned()
    }

    fn provided(&mut self) -> &Provided {
        self.provided.get_or_insert_with(|| {
            let mut provided = Provided::default();
            let mut of_library_packages = HashMap::new();
            let is_usable =
                |it: &&Neighbor| self.platform.os() == "any" || it.name.platform() == self.platform;
            for package in self.packages.iter().filter(is_usable) {
                let read = |file: &PathBuf| PackageFile::open(file).ok()?.metadata().ok();
                let metadata =
                    Metadata::parse(&package.file.as_ref().and_then(read).unwrap_or_default());
                for command in metadata.commands() {
                    provided.commands.insert(command.into(), package.clone());
                }
                let libraries = match metadata.commands().is_empty() {
                    true => &mut of_library_packages,
                    false => &mut provided.libraries,
                };
                for entry in metadata.libraries().into_iter().rev() {
                    libraries.insert((entry.name, entry.abi), (package.clone(), entry.path));
                }
            }
            provided.libraries.extend(of_library_packages);
            provided
        })
    }
}

impl<F: Files> Packages for &mut Neighbors<'_, F>
where
    anyhow::Error: From<F::Error>,
{
    type Package = Neighbor;

    fn named(&mut self, database: &str, name: &str) -> Result<Vec<Neighbor>> {
        let (prefix, platform) = match Platform::split_suffix(name) {
            Some((prefix, platform)) => (prefix, Some(platform)),
            // A package for any platform is used from all of them.
            None => (name, Some(self.platform).filter(|it| it.os() != "any")),
        };
        let newest = self.packages.iter().rfind(|package| {
            database == self.new.database()
                && package.name.has_prefix(prefix)
                && platform.is_none_or(|it| it == package.name.platform())
        });
        Ok(Vec::from_iter(newest.cloned()))
    }

    fn with_library(&mut self, library: &Library) -> Result<Vec<CacheEntry<Neighbor>>> {
        let entry = |(it, path): (Neighbor, PathBuf)| CacheEntry::new(it.clone(), &it.name, &path);
        Ok(Vec::from_iter(self.library_provider(library).map(entry)))
    }

    fn with_command(&mut self, command: &str) -> Result<Vec<Neighbor>> {
        Ok(Vec::from_iter(
            self.provided().commands.get(command).cloned(),
        ))
    }

    /// The files are local, so `contains` is cheap enough.
    fn lists(&mut self, _: &Neighbor, path: &Path) -> bool {
        path.as_os_str().is_empty()
    }

    fn contains(&mut self, package: &Neighbor, path: &Path) -> Result<bool> {
        let Some(file) = &package.file else {
            return Ok(!matches!(self.new.locate(path)?, Place::Missing));
        };
        let Ok(image) = PackageFile::open(file).and_then(|file| file.image()) else {
            return Ok(false);
        };
        let place = Contents::new(&image, self.new.database(), &package.name).locate(path);
        Ok(place.is_ok_and(|place| !matches!(place, Place::Missing)))
    }
}
