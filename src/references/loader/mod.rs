//! Follows glibc's loader through one package, to find the libraries that it seeks outside.
//!
//! As in ld.so(8), libraries are loaded breadth first, and a name that is loaded is not searched
//! again. A file with a `RUNPATH` searches only that. Any other searches its own `RPATH`, then that
//! of the file that loaded it, and so on up to the program. `ld.so.cache` comes last.

mod search;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use self::search::{Found, LibrarySearch, Object};
use super::files::Files;
use super::inventory::{Inventory, has_library_name};
use super::needs::{Library, OwnCopy, Reach};
use super::place::{Contents, Outside};
use super::tokens;
use crate::format::elf::Linkage;
use crate::format::ldso;

/// Later folders of a run path, with those that it inherits, are not searched.
pub const MAX_RUN_PATH: usize = 128;
/// The most lookups that are kept for one package.
const MAX_LOOKUPS: usize = 200_000;

/// One search for a library that does not end in the package's own run paths.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lookup {
    /// The file that needs the library, from the package's root.
    pub file: PathBuf,
    /// Its `$ORIGIN`. For a library that was found by a symlink, this is the symlink's folder.
    pub origin: PathBuf,
    pub library: Library,
}

/// Loads each program, and then each library that something else can load.
pub fn library_lookups<F: Files>(
    contents: &Contents<F>,
    inventory: &Inventory,
    cache: &[ldso::Entry],
) -> Result<Vec<Lookup>, F::Error> {
    let mut loader = Loader {
        search: LibrarySearch::new(contents, inventory, cache),
        lookups: BTreeSet::new(),
    };
    let objects = inventory.objects.iter().map(|(file, linkage)| Object {
        file: file.clone(),
        origin: contents.folder_of(file),
        linkage: linkage.clone(),
    });
    let (programs, libraries): (Vec<_>, Vec<_>) =
        objects.partition(|object| is_program(&object.file, &object.linkage));

    let mut of_programs = Loaded::default();
    for program in programs {
        let loaded = loader.load(program, None)?;
        of_programs.files.extend(loaded.files);
        of_programs.names.extend(loaded.names);
        of_programs.rpath.extend(loaded.rpath);
    }
    let of_programs = Some(&of_programs).filter(|loaded| !loaded.files.is_empty());
    let mut done = of_programs.map_or_else(HashSet::new, |loaded| loaded.files.clone());
    for entry in cache {
        if let Found::Object(library) = loader.search.at(&entry.path, entry.abi)? {
            done.extend(loader.load(library, of_programs)?.files);
        }
    }
    // The rest are plug-ins and what those need. Those that no other file names are loaded first.
    let needed: HashSet<_> = (libraries.iter())
        .flat_map(|it| it.linkage.needed.clone())
        .collect();
    let (dependencies, plug_ins): (Vec<_>, Vec<_>) =
        (libraries.into_iter()).partition(|it| it.names().any(|name| needed.contains(name)));
    for library in plug_ins.into_iter().chain(dependencies) {
        if !done.contains(&library.file) {
            done.extend(loader.load(library, of_programs)?.files);
        }
    }
    if loader.search.is_exhausted() || loader.lookups.len() == MAX_LOOKUPS {
        let root = contents.root().display();
        log::warn!("{root} searches for too many libraries; the rest are not followed");
    }
    Ok(loader.lookups.into_iter().collect())
}

/// Some libraries can be run as well, and name an interpreter.
fn is_program(file: &Path, linkage: &Linkage) -> bool {
    linkage.interpreter.is_some() && !(linkage.soname.is_some() && has_library_name(file))
}

/// What one or more processes have loaded.
#[derive(Default)]
struct Loaded {
    files: HashSet<PathBuf>,
    /// The sonames of those files, and every name that they asked for.
    names: HashSet<OsString>,
    /// The folders of all their `RPATH`s, which a plug-in inherits.
    rpath: BTreeSet<PathBuf>,
}

struct Loader<'a, F: Files> {
    search: LibrarySearch<'a, F>,
    lookups: BTreeSet<Lookup>,
}

impl<F: Files> Loader<'_, F> {
    /// Loads `first` and all that it needs. If it is a library, `of_programs` is what the
    /// package's programs have loaded, if there are any.
    fn load(&mut self, first: Object, of_programs: Option<&Loaded>) -> Result<Loaded, F::Error> {
        let mut loaded = Loaded::default();
        loaded.files.insert(first.file.clone());
        loaded.names.extend(first.linkage.soname.clone());
        let mut queue = VecDeque::from([(first, Rc::<[PathBuf]>::default())]);
        while let Some((object, inherited)) = queue.pop_front() {
            let linkage = &object.linkage;
            let expand = |text| tokens::expand(text, &object.origin, linkage.abi);
            let own_folders = linkage.run_path().iter().map(|folder| expand(folder));
            // A relative folder depends on the working directory.
            let own_folders = own_folders.filter(|folder| folder.is_absolute());
            let (folders, passed_on): (Rc<[_]>, _) = if linkage.runpath.is_some() {
                (own_folders.take(MAX_RUN_PATH).collect(), inherited)
            } else {
                let all = own_folders.chain(inherited.iter().cloned());
                let all: Rc<[_]> = all.take(MAX_RUN_PATH).collect();
                loaded.rpath.extend(all.iter().cloned());
                (all.clone(), all)
            };
            for name in &linkage.needed {
                if self.search.is_exhausted() || !loaded.names.insert(name.clone()) {
                    continue;
                }
                let found = if name.as_bytes().contains(&b'/') {
                    self.search.at(&expand(name), linkage.abi)?
                } else {
                    self.find(name, &object, &folders, of_programs)?
                };
                if let Found::Object(library) = found
                    && loaded.files.insert(library.file.clone())
                {
                    loaded.names.extend(library.linkage.soname.clone());
                    queue.push_back((library, passed_on.clone()));
                }
            }
        }
        Ok(loaded)
    }

    /// Searches for a library, and records the lookup if it can end outside the package.
    fn find(
        &mut self,
        name: &OsString,
        user: &Object,
        folders: &[PathBuf],
        of_programs: Option<&Loaded>,
    ) -> Result<Found, F::Error> {
        let abi = user.linkage.abi;
        let (mut found, outside) = self.search.in_folders(name, abi, folders)?;
        let searches_system = (outside.iter()).any(|folder| matches!(folder, Outside::System(_)));
        let own_copy = match &found {
            Found::Object(library) if searches_system => Some(OwnCopy {
                path: library.file.clone(),
                reach: Reach::RunPath,
            }),
            Found::Object(_) | Found::LinkToOutside => return Ok(found),
            Found::Nothing => self.search.own_copy(name, user),
        };
        let reach = own_copy.as_ref().map(|copy| copy.reach);
        if let Some(copy) = own_copy.as_ref().filter(|copy| copy.reach == Reach::Cache) {
            found = self.search.in_package(&copy.path, abi)?;
        }
        let for_other_programs = match of_programs {
            None => false,
            // A program can have opened a library by its path, as Java does with `libjvm.so`.
            Some(_) if reach == Some(Reach::Never) => true,
            Some(loaded) if loaded.names.contains(name) => true,
            Some(_) if user.linkage.runpath.is_some() => false,
            Some(loaded) => {
                let (inherited, _) = self.search.in_folders(name, abi, &loaded.rpath)?;
                !matches!(inherited, Found::Nothing)
            }
        };
        if self.lookups.len() < MAX_LOOKUPS {
            self.lookups.insert(Lookup {
                file: user.file.clone(),
                origin: user.origin.clone(),
                library: Library {
                    name: name.clone(),
                    abi,
                    run_path: outside,
                    skips_default_folders: user.linkage.skips_default_folders,
                    own_copy,
                    for_other_programs,
                },
            });
        }
        Ok(found)
    }
}
