//! What relocation must change, as the resolver sees the package now.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::LeftAlone;
use super::patchelf::ObjectChange;
use super::run_path::{self, RunPath};
use super::scripts::ScriptChange;
use crate::name::FullName;
use crate::publish::pack::Tree;
use crate::publish::pack::build_folders::BuildFolders;
use crate::publish::pack::neighbors::Neighbors;
use crate::publish::pack::paths::{follow, relative_path};
use crate::publish::repository::Repository;
use crate::references::{
    AbsolutePath, Contents, Directory, Inventory, Library, Lookup, Need, PackagePath, Packages,
    PathUse, Place, Resolver, Source, ldconfig, library_lookups,
};

const LIBC: &str = "libc.so.6";
/// The libraries that work only with the loader that they were built with, by their names' stems.
const C_LIBRARY: [&str; 12] = [
    "libBrokenLocale",
    "libanl",
    "libc",
    "libc_malloc_debug",
    "libdl",
    "libm",
    "libmvec",
    "libpthread",
    "libresolv",
    "librt",
    "libthread_db",
    "libutil",
];

/// The paths are from the package's root.
#[derive(Default)]
pub struct Plan {
    /// Symlinks to create or replace, with their targets.
    pub links: BTreeMap<PathBuf, PathBuf>,
    pub scripts: BTreeMap<PathBuf, ScriptChange>,
    pub objects: BTreeMap<PathBuf, ObjectChange>,
    pub impossible: LeftAlone,
}

struct Planner<'a> {
    contents: &'a Contents<'a, Directory<'a>>,
    inventory: &'a Inventory,
    neighbors: Neighbors<'a, Directory<'a>>,
    plan: Plan,
}

impl Plan {
    pub fn of(tree: &Tree, name: &FullName, repository: &Repository) -> Result<Self> {
        let files = Directory(tree.root());
        let contents = &Contents::new(&files, &repository.database, name);
        let inventory = &Inventory::read(contents)?;
        let mut planner = Planner {
            contents,
            inventory,
            neighbors: Neighbors::new(contents, name, repository)?,
            plan: Self::default(),
        };
        let build_folders = BuildFolders::find(contents, inventory, tree.source_dir())?;
        for named in inventory.absolute_paths() {
            if let Some(path) = build_folders.in_package(contents, &named)? {
                planner.make_relative(&named, &contents.root().join(path));
            } else if named.used_as != PathUse::ElfInterpreter
                && let Some(path) = PackagePath::of(&follow(Path::new("/"), named.path))
            {
                planner.make_relative(&named, &path.absolute());
            }
        }
        let cache = ldconfig::entries(contents)?;
        for entry in &cache {
            planner.link_name(&entry.name, &entry.path)?;
        }
        for lookup in library_lookups(contents, inventory, &cache)? {
            planner.find_library(&lookup)?;
        }
        let mut plan = planner.plan;
        plan.objects.retain(|_, change| change.is_needed());
        Ok(plan)
    }
}

impl Planner<'_> {
    /// Makes a path relative. `target` is the same place below `/pkg`.
    fn make_relative(&mut self, named: &AbsolutePath, target: &Path) {
        let (file, origin) = (named.file, self.contents.folder_of(named.file));
        match named.used_as {
            PathUse::LinkTarget => {
                self.plan
                    .links
                    .insert(file.into(), relative_path(&origin, target));
            }
            PathUse::ScriptInterpreter => {
                self.plan
                    .scripts
                    .entry(file.into())
                    .or_insert(ScriptChange {
                        old: named.path.into(),
                        new: relative_path(&origin, target),
                    });
            }
            PathUse::RunPath => self.edit_run_path(file, &origin, target, |change, entry| {
                change.run_path.replace(named.path, entry);
            }),
            PathUse::NeededLibrary => {
                let folder = target.parent().unwrap_or(target);
                self.edit_run_path(file, &origin, folder, |change, entry| {
                    change.run_path.add(entry);
                    change.needed_by_path.push(named.path.into());
                });
            }
            PathUse::ElfInterpreter => {
                let reason = format!(
                    "its loader {} cannot have a relative path",
                    named.path.display()
                );
                self.plan.impossible.insert(file.into(), reason);
            }
        }
    }

    /// Gives the file a run path to the package's own copy of the library, or to another package's.
    fn find_library(&mut self, lookup: &Lookup) -> Result<()> {
        let Lookup {
            file,
            origin,
            library,
        } = lookup;
        if is_c_library(&library.name) {
            return Ok(());
        }
        let folder = match &library.own_copy {
            Some(copy) => self.own_folder(file, library, &self.contents.root().join(&copy.path))?,
            None => self.other_folder(file, library)?,
        };
        if let Some(folder) = folder {
            self.edit_run_path(file, origin, &folder, |change, entry| {
                change.run_path.add(entry)
            });
        }
        Ok(())
    }

    fn own_folder(
        &mut self,
        file: &Path,
        library: &Library,
        copy: &Path,
    ) -> Result<Option<PathBuf>> {
        let folder = copy.parent().unwrap_or(copy);
        if self.contents.has_file(&folder.join(LIBC))? {
            // The libraries of a cross compiler's target are like that, and no program here loads them.
            if !library.for_other_programs {
                self.refuse_folder_of_libc(file, library);
            }
            return Ok(None);
        }
        self.link_name(&library.name, copy)?;
        Ok(Some(folder.to_owned()))
    }

    /// `None` if the run path has it already, or if no package has it.
    fn other_folder(&mut self, file: &Path, library: &Library) -> Result<Option<PathBuf>> {
        let mut resolver = Resolver {
            packages: &mut self.neighbors,
            system: None,
            checks_paths: true,
        };
        if resolver.resolve(&Need::Library(library.clone()))?.source == Source::Package {
            return Ok(None);
        }
        let Some((provider, path)) = self.neighbors.library_provider(library) else {
            return Ok(None);
        };
        let Some(mut folder) = path.parent().and_then(PackagePath::of) else {
            return Ok(None);
        };
        folder.name = provider.name.to_string();
        let mut packages = &mut self.neighbors;
        if packages.contains(&provider, &folder.path.join(LIBC))? {
            self.refuse_folder_of_libc(file, library);
        } else if !packages.contains(&provider, &folder.path.join(&library.name))? {
            let (provider, name) = (provider.name, library.name.display());
            let reason =
                format!("{provider} has no file named {name}; pack that with --relocate first");
            self.plan.impossible.insert(file.into(), reason);
        } else {
            return Ok(Some(folder.absolute()));
        }
        Ok(None)
    }

    fn refuse_folder_of_libc(&mut self, file: &Path, library: &Library) {
        let name = library.name.display();
        let reason = format!("{name} lies beside another C library than the system's");
        self.plan.impossible.insert(file.into(), reason);
    }

    /// Adds the link by which the loader finds `library`, as `ldconfig` would.
    fn link_name(&mut self, name: &OsStr, library: &Path) -> Result<()> {
        let (Some(folder), Some(target)) = (library.parent(), library.file_name()) else {
            return Ok(());
        };
        if Path::new(name).file_name() == Some(name)
            && let (Place::Inside(_), folder) = self.contents.canonicalize(folder)?
            && let Place::Missing = self.contents.locate(&folder.join(name))?
        {
            self.plan.links.insert(folder.join(name), target.into());
        }
        Ok(())
    }

    /// Calls `edit` with the entry that leads from `origin` to `folder`.
    fn edit_run_path(
        &mut self,
        file: &Path,
        origin: &Path,
        folder: &Path,
        edit: impl FnOnce(&mut ObjectChange, OsString),
    ) {
        let Some(entry) = run_path::entry(origin, folder) else {
            let reason = format!("a run path cannot hold the : or $ in {}", folder.display());
            self.plan.impossible.insert(file.into(), reason);
            return;
        };
        let objects = &self.inventory.objects;
        if let Some(linkage) = objects.get(file) {
            let change = self
                .plan
                .objects
                .entry(file.into())
                .or_insert_with(|| ObjectChange {
                    old: linkage.clone(),
                    run_path: RunPath(linkage.run_path().to_vec()),
                    // A RUNPATH would stop the file from inheriting another's RPATH.
                    as_rpath: linkage.runpath.is_none()
                        && objects
                            .values()
                            .any(|it| it.runpath.is_none() && !it.rpath.is_empty()),
                    needed_by_path: Vec::new(),
                });
            edit(change, entry);
        }
    }
}

/// Whether this is the loader or a part of glibc. Those stay the system's.
pub fn is_c_library(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    let stem = name.split(".so").next().unwrap_or_default();
    C_LIBRARY.contains(&stem)
        || ["ld-", "ld64", "libc.musl"]
            .iter()
            .any(|it| stem.starts_with(it))
}
