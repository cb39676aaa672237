//! What will not work once a package is mounted, as far as its repository and this machine can tell.

use std::cell::LazyCell;
use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::format::ldso;
use crate::format::metadata::Metadata;
use crate::name::{FullName, Platform};
use crate::publish::package_file::PackageFile;
use crate::publish::repository::Repository;
use crate::references::{self, Contents, Need, Outside, PackagePath, Place};

const MAX_WARNINGS: usize = 20;

pub fn warn(contents: &Contents, name: &FullName, repository: &Repository) -> Result<()> {
    if contents.image.root()?.permissions & 0o005 != 0o005 {
        log::warn!("the package's top directory is closed to other users; `chmod go+rx` opens it");
    }
    let needs = references::scan(contents.image, &repository.database, name)?;
    if needs.is_empty() {
        return Ok(());
    }
    let builds = repository.builds()?.into_iter();
    let surroundings = Surroundings {
        contents,
        name,
        repository,
        builds: builds
            .filter_map(|(name, paths)| Some((name.parse().ok()?, paths)))
            .collect(),
    };
    let on_system = libraries(&fs::read("/etc/ld.so.cache").unwrap_or_default());
    let in_repository = LazyCell::new(|| surroundings.libraries());
    // This machine says nothing about what another platform's machines have.
    let runs_here = name.platform() == Platform::host();

    let mut count = 0;
    for (need, file) in &needs {
        let problem = match need {
            Need::Missing(target) => {
                Some(format!("{}, which is not in the package", target.display()))
            }
            Need::System(target)
                if !target.exists() && (runs_here || !is_program(contents, file)) =>
            {
                Some(format!(
                    "{}, which is neither in a package nor on this machine",
                    target.display()
                ))
            }
            Need::Package(target) if !surroundings.has(target, Path::new("")) => {
                let path = Path::new(&target.name).join(&target.path);
                let path = path.components().as_path().display();
                Some(format!(
                    "/pkg/{}/{path}, which is not in this repository",
                    target.database
                ))
            }
            Need::Library {
                name,
                flags,
                run_path,
                bundled: false,
            } if runs_here => {
                let key = (name.clone(), *flags);
                let on_run_path = |place: &Outside| match place {
                    Outside::Package(directory) => surroundings.has(directory, name.as_ref()),
                    Outside::System(directory) => directory.join(name).exists(),
                };
                let found = on_system.contains(&key)
                    || run_path.iter().any(on_run_path)
                    || in_repository.contains(&key);
                (!found).then(|| {
                    format!(
                        "the library {}, which is neither in this repository nor on this machine",
                        name.display()
                    )
                })
            }
            _ => None,
        };
        if let Some(problem) = problem {
            count += 1;
            let level = if count <= MAX_WARNINGS {
                log::Level::Warn
            } else {
                log::Level::Info
            };
            log::log!(level, "{} refers to {problem}", file.display());
        }
    }
    if count > MAX_WARNINGS {
        log::warn!("{count} references cannot resolve; -v lists them all");
    }
    Ok(())
}

fn is_program(contents: &Contents, path: &Path) -> bool {
    matches!(contents.locate(path), Ok(Place::Inside(_)))
}

/// A new package, and the files that are already in its repository.
struct Surroundings<'a> {
    contents: &'a Contents<'a>,
    name: &'a FullName,
    repository: &'a Repository,
    builds: Vec<(FullName, Vec<String>)>,
}

impl Surroundings<'_> {
    /// Whether any package that `directory` can come to mean has `file` there.
    fn has(&self, directory: &PackagePath, file: &Path) -> bool {
        // Another database can be anywhere.
        if directory.database != self.repository.database {
            return true;
        }
        let (prefix, platform) = match Platform::split_suffix(&directory.name) {
            Some((prefix, platform)) => (prefix, Some(platform)),
            // A package for any platform is used from all of them.
            None => (
                directory.name.as_str(),
                Some(self.name.platform()).filter(|it| it.os() != "any"),
            ),
        };
        let is_meant = |name: &FullName| {
            name.has_prefix(prefix) && platform.is_none_or(|it| it == name.platform())
        };
        let holds = |contents: &Contents| {
            !matches!(
                contents.locate(&directory.path.join(file)),
                Ok(Place::Missing)
            )
        };
        (is_meant(self.name) && holds(self.contents))
            || self.files(is_meant).any(|(name, package)| {
                let image = package.image();
                image.is_ok_and(|image| holds(&Contents::new(&image, &directory.database, name)))
            })
    }

    fn libraries(&self) -> HashSet<(OsString, u32)> {
        let packages = self.files(|name| name.platform() == self.name.platform());
        let caches = packages
            .filter_map(|(_, package)| Metadata::parse(&package.metadata().ok()?).ld_so_cache);
        caches.flat_map(|cache| libraries(&cache)).collect()
    }

    /// A file that cannot be opened is for `publish` to report.
    fn files(
        &self,
        wanted: impl Fn(&FullName) -> bool,
    ) -> impl Iterator<Item = (&FullName, PackageFile)> {
        let builds = self.builds.iter().filter(move |(name, _)| wanted(name));
        builds.flat_map(|(name, paths)| {
            let open = |path| PackageFile::open(&self.repository.packages_dir().join(path)).ok();
            paths
                .iter()
                .filter_map(open)
                .map(move |package| (name, package))
        })
    }
}

fn libraries(cache: &[u8]) -> HashSet<(OsString, u32)> {
    let entries = ldso::parse(cache).unwrap_or_default();
    entries
        .into_iter()
        .map(|entry| (entry.name, entry.flags))
        .collect()
}
