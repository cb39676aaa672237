//! What a package refers to. The format has no list of dependencies, so its files are asked.

mod place;
pub mod script;

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub use place::{Contents, Outside, PackagePath, Place, root_of};

use crate::format::elf::{self, Linkage};
use crate::format::squashfs::{Body, Image, ImageError, Inode};
use crate::name::FullName;

/// A scan ends when it has found this many.
const MAX_NEEDS: usize = 100_000;
/// Later directories of a run path are not searched.
const MAX_RUN_PATH: usize = 128;

/// Something that a package does not hold at the place where it looks for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// A symlink's target, an interpreter or a run path in another package.
    Package(PackagePath),
    /// A library that the loader looks for in `run_path`, then in `ld.so.cache`.
    Library {
        name: OsString,
        /// The ABI that a cache entry must have.
        flags: u32,
        run_path: Vec<Outside>,
        /// The package has a file of this name, though not on the run path.
        bundled: bool,
    },
    /// What `#!/usr/bin/env` looks for on `PATH`.
    Command(String),
    /// A symlink's target or an interpreter that is in no package.
    System(PathBuf),
    /// A path into the package itself that leads nowhere.
    Missing(PathBuf),
}

/// Each need, and the first file that has it.
pub type Needs = BTreeMap<Need, PathBuf>;

/// Reads only the headers of files that can be run or loaded.
pub fn scan(image: &Image, database: &str, name: &FullName) -> Result<Needs, ImageError> {
    let mut scan = Scan {
        contents: Contents::new(image, database, name),
        libraries: HashSet::new(),
        needs: Needs::new(),
    };
    for entry in image.walk()? {
        let (path, _) = entry?;
        let name = path.file_name().filter(|name| is_loadable(name));
        scan.libraries.extend(name.map(OsString::from));
    }
    for entry in image.walk()? {
        let (path, inode) = entry?;
        match &inode.body {
            Body::Symlink(target) => {
                let place = scan.contents.locate(&path)?;
                scan.note(place, OsStr::from_bytes(target).as_ref(), &path);
            }
            Body::File(_) => scan.file(&path, &inode)?,
            _ => {}
        }
        if scan.needs.len() >= MAX_NEEDS {
            log::warn!("{name} has over {MAX_NEEDS} references; the rest are not followed");
            break;
        }
    }
    Ok(scan.needs)
}

/// What the loader would read of a file in an image.
pub fn linkage(image: &Image, file: &Inode) -> Result<Option<Linkage>, ImageError> {
    elf::linkage(|offset, len| part(image, file, offset, len))
}

fn part(image: &Image, file: &Inode, offset: u64, len: u64) -> Result<Vec<u8>, ImageError> {
    let mut bytes = Vec::new();
    image.read(file, offset, len as usize, &mut bytes)?;
    Ok(bytes)
}

/// Libraries and plug-ins are often not executable.
fn is_loadable(name: &OsStr) -> bool {
    let mut suffixes = name.as_bytes().split(|&byte| byte == b'.').skip(1);
    suffixes.any(|suffix| matches!(suffix, b"so" | b"node"))
}

struct Scan<'a> {
    contents: Contents<'a>,
    libraries: HashSet<OsString>,
    needs: Needs,
}

impl Scan<'_> {
    fn file(&mut self, path: &Path, inode: &Inode) -> Result<(), ImageError> {
        let executable = inode.permissions & 0o111 != 0;
        if !executable && !path.file_name().is_some_and(is_loadable) {
            return Ok(());
        }
        let image = self.contents.image;
        let head = part(image, inode, 0, script::MAX_LINE)?;
        if head.starts_with(elf::MAGIC) {
            if let Some(linkage) = linkage(image, inode)? {
                self.program(path, &linkage)?;
            }
        } else if let Some(line) = script::parse(&head).filter(|_| executable) {
            self.follow(line.interpreter, path)?;
            match line.command {
                Some(command) if command.contains('/') => self.follow(command.as_ref(), path)?,
                Some(command) => {
                    let own = self.contents.locate(&Path::new("bin").join(command))?;
                    if matches!(own, Place::Missing) {
                        self.add(Need::Command(command.to_owned()), path);
                    }
                }
                None => {}
            }
        }
        Ok(())
    }

    fn program(&mut self, path: &Path, linkage: &Linkage) -> Result<(), ImageError> {
        if let Some(interpreter) = &linkage.interpreter {
            self.follow(interpreter.as_ref(), path)?;
        }
        let file = self.contents.root().join(path);
        let origin = file.parent().unwrap_or(&file);
        let mut search = Vec::new();
        for directory in linkage.run_path.iter().take(MAX_RUN_PATH) {
            let directory = with_origin(directory, origin);
            if directory.is_absolute() {
                if let Place::Outside(Outside::Package(package)) =
                    self.contents.locate(&directory)?
                {
                    self.add(Need::Package(package), path);
                }
                search.push(directory);
            }
        }
        for name in &linkage.needed {
            if name.as_bytes().contains(&b'/') {
                self.follow(&with_origin(name, origin), path)?;
            } else if let Some(run_path) = self.search_outside(name, &search)? {
                let need = Need::Library {
                    name: name.clone(),
                    flags: linkage.flags,
                    run_path,
                    bundled: self.libraries.contains(name),
                };
                self.add(need, path);
            }
        }
        Ok(())
    }

    /// The directories outside the package in which a library may be. `None` if the search ends
    /// at an entry of the package; were that a symlink, its target is a need of its own.
    fn search_outside(
        &self,
        library: &OsStr,
        search: &[PathBuf],
    ) -> Result<Option<Vec<Outside>>, ImageError> {
        let (image, mut outside) = (self.contents.image, Vec::new());
        for directory in search {
            match self.contents.locate(directory)? {
                Place::Outside(place) => outside.push(place),
                Place::Inside(inode)
                    if inode.is_directory()
                        && image.lookup(&inode, library.as_bytes())?.is_some() =>
                {
                    return Ok(None);
                }
                _ => {}
            }
        }
        Ok(Some(outside))
    }

    /// A relative path would depend on the working directory, so it tells nothing.
    fn follow(&mut self, target: &Path, from: &Path) -> Result<(), ImageError> {
        if target.is_absolute() {
            self.note(self.contents.locate(target)?, target, from);
        }
        Ok(())
    }

    fn note(&mut self, place: Place, target: &Path, from: &Path) {
        match place {
            Place::Inside(_) => {}
            Place::Missing => self.add(Need::Missing(target.to_owned()), from),
            Place::Outside(Outside::Package(package)) => self.add(Need::Package(package), from),
            Place::Outside(Outside::System(path)) => self.add(Need::System(path), from),
        }
    }

    fn add(&mut self, need: Need, from: &Path) {
        self.needs.entry(need).or_insert_with(|| from.to_owned());
    }
}

fn with_origin(path: &OsStr, origin: &Path) -> PathBuf {
    let bytes = path.as_bytes();
    match bytes
        .strip_prefix(b"$ORIGIN")
        .or(bytes.strip_prefix(b"${ORIGIN}"))
    {
        Some(rest) => OsString::from_vec([origin.as_os_str().as_bytes(), rest].concat()).into(),
        None => path.into(),
    }
}
