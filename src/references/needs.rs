//! What a package needs from outside itself. It does not depend on other packages or the machine.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::files::Files;
use super::inventory::Inventory;
use super::loader::library_lookups;
use super::place::{BASE, Contents, Outside, PackagePath, Place};
use super::script::Interpreter;
use super::tokens;
use crate::format::ldso;

/// A package's later needs are not followed.
const MAX_NEEDS: usize = 100_000;

/// Something that a package does not have at the place where it looks for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// A symlink's target, an interpreter or a run path in another package.
    Package(PackagePath),
    Library(Library),
    /// What `#!/usr/bin/env` looks for on `PATH`.
    Command(String),
    /// A symlink's target or an interpreter that is in no package.
    System(PathBuf),
    /// A path into the package itself at which nothing exists.
    Dangling(PathBuf),
}

/// A library for which the loader looks outside the package.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Library {
    pub name: OsString,
    /// The loader skips files that have another.
    pub abi: u32,
    /// The folders outside the package that are searched before `ld.so.cache`, in order.
    pub run_path: Arc<[Outside]>,
    /// The file that needs it was linked with `-z nodefaultlib`.
    pub skips_default_folders: bool,
    pub own_copy: Option<OwnCopy>,
    /// The package's own programs do not depend on this search. It takes place when a program of
    /// another package loads one of this package's libraries.
    pub for_other_programs: bool,
}

/// A library of the needed name and ABI that the package has itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnCopy {
    /// From the package's root.
    pub path: PathBuf,
    pub reach: Reach,
}

/// How the loader gets to an [`OwnCopy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// By the run path, after the folders outside the package.
    RunPath,
    /// Only by the package's `ld.so.cache`.
    Cache,
    /// Not at all.
    Never,
}

/// All that one package needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct References {
    /// Where relative paths lead depends on the database that the package is in.
    pub database: String,
    /// Each need, and the first file that has it.
    pub needs: BTreeMap<Need, PathBuf>,
    /// A file names an absolute path below `/pkg`, which can also be the package's own.
    pub names_pkg: bool,
    /// Paths were left out to keep the record small. Every package that is needed still appears.
    pub abridged: bool,
    /// A run path has `$LIB` or `$PLATFORM`, so other machines can get a different result.
    pub depends_on_machine: bool,
}

impl References {
    /// Reads a package's files. `cache` holds the entries of its own `ld.so.cache`.
    pub fn scan<F: Files>(contents: &Contents<F>, cache: &[ldso::Entry]) -> Result<Self, F::Error> {
        Self::find(contents, &Inventory::read(contents)?, cache)
    }

    /// As [`Self::scan`], with an inventory that has already been read.
    pub fn find<F: Files>(
        contents: &Contents<F>,
        inventory: &Inventory,
        cache: &[ldso::Entry],
    ) -> Result<Self, F::Error> {
        let mut found = Self {
            database: contents.database().to_owned(),
            names_pkg: (inventory.absolute_paths()).any(|it| it.path.starts_with(BASE)),
            ..Self::default()
        };
        found.add_libraries(contents, inventory, cache)?;
        found.add_paths_of_objects(contents, inventory)?;
        found.add_interpreters_of_scripts(contents, inventory)?;
        for (link, target) in &inventory.links {
            found.add_place(contents.locate(link)?, target, link);
        }
        if found.needs.len() == MAX_NEEDS {
            let root = contents.root().display();
            log::warn!("{root} has over {MAX_NEEDS} references; the rest are not followed");
        }
        Ok(found)
    }

    fn add_libraries<F: Files>(
        &mut self,
        contents: &Contents<F>,
        inventory: &Inventory,
        cache: &[ldso::Entry],
    ) -> Result<(), F::Error> {
        let mut lookups = library_lookups(contents, inventory, cache)?;
        // A search for other programs adds nothing if the package's own make the same one.
        lookups.sort_by_key(|lookup| lookup.library.for_other_programs);
        for lookup in lookups {
            let for_own_programs = Need::Library(Library {
                for_other_programs: false,
                ..lookup.library.clone()
            });
            if !self.needs.contains_key(&for_own_programs) {
                self.add(Need::Library(lookup.library), &lookup.file);
            }
        }
        Ok(())
    }

    fn add_paths_of_objects<F: Files>(
        &mut self,
        contents: &Contents<F>,
        inventory: &Inventory,
    ) -> Result<(), F::Error> {
        for (file, linkage) in &inventory.objects {
            let origin = contents.folder_of(file);
            if let Some(interpreter) = &linkage.interpreter {
                self.add_path(contents, interpreter.as_ref(), file)?;
            }
            // A folder counts even if no needed library is in it, since `dlopen` searches it too.
            for folder in linkage.run_path() {
                self.depends_on_machine |= tokens::depends_on_machine(folder);
                let folder = tokens::expand(folder, &origin, linkage.abi);
                if folder.is_absolute()
                    && let Place::Outside(Outside::Package(folder)) = contents.locate(&folder)?
                {
                    self.add(Need::Package(folder), file);
                }
            }
            for name in (linkage.needed.iter()).filter(|name| name.as_bytes().contains(&b'/')) {
                self.depends_on_machine |= tokens::depends_on_machine(name);
                self.add_path(contents, &tokens::expand(name, &origin, linkage.abi), file)?;
            }
        }
        Ok(())
    }

    fn add_interpreters_of_scripts<F: Files>(
        &mut self,
        contents: &Contents<F>,
        inventory: &Inventory,
    ) -> Result<(), F::Error> {
        for (file, interpreter) in &inventory.scripts {
            match interpreter {
                Interpreter::Direct(path) => self.add_path(contents, path, file)?,
                Interpreter::Relative(path) => {
                    self.add_path(contents, &contents.folder_of(file).join(path), file)?;
                }
                Interpreter::Env(env, command) => {
                    self.add_path(contents, env, file)?;
                    if command.contains('/') {
                        self.add_path(contents, command.as_ref(), file)?;
                    } else if let Place::Missing =
                        contents.locate(&Path::new("bin").join(command))?
                    {
                        self.add(Need::Command(command.clone()), file);
                    }
                }
            }
        }
        Ok(())
    }

    /// A relative path is ignored, because it depends on the working directory.
    fn add_path<F: Files>(
        &mut self,
        contents: &Contents<F>,
        path: &Path,
        file: &Path,
    ) -> Result<(), F::Error> {
        if path.is_absolute() {
            self.add_place(contents.locate(path)?, path, file);
        }
        Ok(())
    }

    fn add_place<Node>(&mut self, place: Place<Node>, as_written: &Path, file: &Path) {
        match place {
            Place::Inside(_) => {}
            Place::Missing => self.add(Need::Dangling(as_written.to_owned()), file),
            Place::Outside(outside) => self.add(outside.into(), file),
        }
    }

    pub(super) fn add(&mut self, need: Need, file: &Path) {
        if self.needs.len() < MAX_NEEDS {
            self.needs.entry(need).or_insert_with(|| file.to_owned());
        }
    }
}

impl From<Outside> for Need {
    fn from(outside: Outside) -> Self {
        match outside {
            Outside::Package(path) => Self::Package(path),
            Outside::System(path) => Self::System(path),
        }
    }
}

impl fmt::Display for Need {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Package(path) => path.absolute().display().fmt(out),
            Self::Library(library) => write!(out, "the library {}", library.name.display()),
            Self::Command(command) => write!(out, "the command {command}"),
            Self::System(path) | Self::Dangling(path) => path.display().fmt(out),
        }
    }
}
