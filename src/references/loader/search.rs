//! Looks for one library among a package's files.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use crate::format::elf::Linkage;
use crate::format::ldso;
use crate::references::files::Files;
use crate::references::inventory::Inventory;
use crate::references::needs::{OwnCopy, Reach};
use crate::references::place::{Contents, Outside, Place};

/// The most places that are tried for one package, which bounds the time that it takes.
const MAX_ATTEMPTS: usize = 5_000_000;

/// An ELF file of the package, as the loader has opened it.
pub struct Object {
    /// From the package's root, without symlinks.
    pub file: PathBuf,
    /// The absolute folder in which it was found.
    pub origin: PathBuf,
    pub linkage: Rc<Linkage>,
}

impl Object {
    /// Its file name and its soname.
    pub fn names(&self) -> impl Iterator<Item = &OsStr> {
        names_of(&self.file, &self.linkage)
    }
}

fn names_of<'a>(file: &'a Path, linkage: &'a Linkage) -> impl Iterator<Item = &'a OsStr> {
    file.file_name()
        .into_iter()
        .chain(linkage.soname.as_deref())
}

/// The result of a search within the package.
pub enum Found {
    Object(Object),
    /// A symlink whose target is outside, and is a need of its own.
    LinkToOutside,
    Nothing,
}

/// A package's libraries, indexed for the loader's searches.
pub struct LibrarySearch<'a, F: Files> {
    contents: &'a Contents<'a, F>,
    inventory: &'a Inventory,
    /// The package's own `ld.so.cache`, by name and ABI.
    cache: HashMap<(&'a OsStr, u32), &'a Path>,
    /// Every library, by its file name and by its soname, with its ABI.
    libraries: HashMap<(&'a OsStr, u32), Vec<&'a Path>>,
    /// Each distinct list of outside folders, so that lookups can share it.
    run_paths: BTreeSet<Arc<[Outside]>>,
    attempts: usize,
}

impl<'a, F: Files> LibrarySearch<'a, F> {
    pub fn new(
        contents: &'a Contents<'a, F>,
        inventory: &'a Inventory,
        cache: &'a [ldso::Entry],
    ) -> Self {
        let mut libraries = HashMap::<_, Vec<_>>::new();
        for (file, linkage) in &inventory.objects {
            if linkage.shared && !is_stub(file) {
                for name in names_of(file, linkage) {
                    (libraries.entry((name, linkage.abi)).or_default()).push(file.as_path());
                }
            }
        }
        // Reversed, so that the first entry of a name wins.
        let cache = (cache.iter().rev()).filter(|entry| entry.hwcaps.is_none());
        let cache = cache.filter_map(|entry| {
            let path = entry.path.strip_prefix(contents.root()).ok()?;
            Some(((entry.name.as_os_str(), entry.abi), path))
        });
        Self {
            contents,
            inventory,
            cache: cache.collect(),
            libraries,
            run_paths: BTreeSet::new(),
            attempts: 0,
        }
    }

    pub fn is_exhausted(&self) -> bool {
        self.attempts > MAX_ATTEMPTS
    }

    /// Searches absolute folders in order. Also returns those outside the package that came first.
    pub fn in_folders<'f>(
        &mut self,
        name: &OsStr,
        abi: u32,
        folders: impl IntoIterator<Item = &'f PathBuf>,
    ) -> Result<(Found, Arc<[Outside]>), F::Error> {
        let (mut found, mut outside) = (Found::Nothing, Vec::new());
        for folder in folders {
            self.attempts += 1;
            match self.contents.canonicalize(folder)? {
                (Place::Outside(folder), _) if !outside.contains(&folder) => outside.push(folder),
                (Place::Inside(_), folder) => found = self.in_package(&folder.join(name), abi)?,
                _ => {}
            }
            if !matches!(found, Found::Nothing) {
                break;
            }
        }
        let outside = (self.run_paths.get(outside.as_slice()).cloned()).unwrap_or(outside.into());
        self.run_paths.insert(outside.clone());
        Ok((found, outside))
    }

    /// Opens an absolute path. A relative one depends on the working directory, and finds nothing.
    pub fn at(&mut self, path: &Path, abi: u32) -> Result<Found, F::Error> {
        match path.is_absolute() {
            true => self.in_package(path, abi),
            false => Ok(Found::Nothing),
        }
    }

    /// Opens a path from the package's root. A file of another ABI is skipped, as the loader does.
    pub fn in_package(&mut self, path: &Path, abi: u32) -> Result<Found, F::Error> {
        self.attempts += 1;
        let (node, file) = match self.contents.canonicalize(path)? {
            (Place::Inside(node), file) => (node, file),
            (Place::Outside(_), _) => return Ok(Found::LinkToOutside),
            (Place::Missing, _) => return Ok(Found::Nothing),
        };
        let linkage = match self.inventory.objects.get(&file) {
            Some(linkage) => Some(linkage.clone()),
            None => self.contents.image.linkage(&node)?.map(Rc::new),
        };
        let Some(linkage) = linkage.filter(|linkage| linkage.abi == abi) else {
            return Ok(Found::Nothing);
        };
        // The loader does not resolve a symlink to a library before it takes `$ORIGIN` from it.
        let origin = match self.contents.canonicalize(&self.contents.folder_of(path))? {
            (Place::Inside(_), folder) => self.contents.root().join(folder),
            _ => self.contents.folder_of(&file),
        };
        Ok(Found::Object(Object {
            file,
            origin,
            linkage,
        }))
    }

    /// The library of this name in the package's cache, or else the one that is nearest to `user`.
    pub fn own_copy(&mut self, name: &OsStr, user: &Object) -> Option<OwnCopy> {
        let key = (name, user.linkage.abi);
        let copy = |path: &Path, reach| OwnCopy {
            path: path.to_owned(),
            reach,
        };
        if let Some(path) = self.cache.get(&key) {
            return Some(copy(path, Reach::Cache));
        }
        let files = self.libraries.get(&key).map_or(&[][..], Vec::as_slice);
        self.attempts += files.len();
        let nearest = files.iter().min_by_key(|file| {
            let shared = file.iter().zip(&user.file).take_while(|(a, b)| a == b);
            (Reverse(shared.count()), file.iter().count())
        });
        nearest.map(|path| copy(path, Reach::Never))
    }
}

/// Toolkits keep libraries that are only for linking in a folder called `stubs`.
fn is_stub(file: &Path) -> bool {
    file.iter().any(|name| name == "stubs" || name == "stub")
}
