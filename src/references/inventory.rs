//! One pass over a package that collects every file that can refer to another.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::files::{Files, Kind};
use super::place::{Contents, Place};
use super::script::{self, Interpreter};
use crate::format::elf::{self, Linkage};

/// The most memory that an inventory takes. Later files are left out, with a warning.
const MAX_BYTES: usize = 128 << 20;
/// What each entry takes besides its text.
const ENTRY_BYTES: usize = 200;

/// A package's ELF files, scripts and symlinks, each by its path from the package's root.
#[derive(Default)]
pub struct Inventory {
    pub objects: BTreeMap<PathBuf, Rc<Linkage>>,
    pub scripts: BTreeMap<PathBuf, Interpreter>,
    /// With their targets. Relative links that end inside the package are left out.
    pub links: BTreeMap<PathBuf, PathBuf>,
}

/// An absolute path that is written in a file of the package.
pub struct AbsolutePath<'a> {
    pub file: &'a Path,
    pub used_as: PathUse,
    pub path: &'a Path,
}

/// The places in which a file can name a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathUse {
    RunPath,
    NeededLibrary,
    ElfInterpreter,
    ScriptInterpreter,
    LinkTarget,
}

impl Inventory {
    /// Reads only the headers of files that can be run or loaded.
    pub fn read<F: Files>(contents: &Contents<F>) -> Result<Self, F::Error> {
        let (mut inventory, mut bytes) = (Self::default(), 0);
        contents.image.visit_all(|path, node| {
            if bytes <= MAX_BYTES {
                bytes += inventory.add(contents, path, &node)?;
            }
            Ok(())
        })?;
        if bytes > MAX_BYTES {
            let root = contents.root().display();
            log::warn!("{root} has over 128 MiB of references; the rest are not followed");
        }
        Ok(inventory)
    }

    /// Returns roughly how much memory the new entry takes.
    fn add<F: Files>(
        &mut self,
        contents: &Contents<F>,
        path: PathBuf,
        node: &F::Node,
    ) -> Result<usize, F::Error> {
        let bytes = ENTRY_BYTES + path.as_os_str().len();
        match F::kind(node) {
            Kind::Symlink(target)
                if target.is_absolute() || !matches!(contents.locate(&path)?, Place::Inside(_)) =>
            {
                let bytes = bytes + target.as_os_str().len();
                self.links.insert(path, target);
                return Ok(bytes);
            }
            Kind::File { executable } if executable || has_library_name(&path) => {
                let head = contents.image.read_part(node, 0, script::MAX_LINE)?;
                if head.starts_with(elf::MAGIC) {
                    if let Some(linkage) = contents.image.linkage(node)? {
                        let strings = linkage.needed.iter().chain(linkage.run_path());
                        let bytes = strings.fold(bytes, |sum, text| sum + text.len() + 32);
                        self.objects.insert(path, linkage.into());
                        return Ok(bytes);
                    }
                } else if let Some(interpreter) = script::parse(&head).filter(|_| executable) {
                    self.scripts.insert(path, interpreter);
                    return Ok(bytes + head.len());
                }
            }
            _ => {}
        }
        Ok(0)
    }

    /// Every absolute path in a run path, library name, interpreter, `#!` line or symlink.
    pub fn absolute_paths(&self) -> impl Iterator<Item = AbsolutePath<'_>> {
        let in_objects = self.objects.iter().flat_map(|(file, linkage)| {
            let uses = [
                (PathUse::RunPath, linkage.run_path()),
                (PathUse::NeededLibrary, &linkage.needed),
                (PathUse::ElfInterpreter, linkage.interpreter.as_slice()),
            ];
            uses.into_iter().flat_map(move |(used_as, paths)| {
                (paths.iter()).map(move |path| (file, used_as, Path::new(path)))
            })
        });
        let in_scripts = self.scripts.iter().flat_map(|(file, interpreter)| {
            let paths = match interpreter {
                Interpreter::Direct(path) => vec![path.as_path()],
                Interpreter::Env(env, command) => vec![env.as_path(), Path::new(command)],
                Interpreter::Relative(_) => Vec::new(),
            };
            (paths.into_iter()).map(move |path| (file, PathUse::ScriptInterpreter, path))
        });
        let in_links =
            (self.links.iter()).map(|(file, target)| (file, PathUse::LinkTarget, target.as_path()));
        (in_objects.chain(in_scripts).chain(in_links))
            .filter(|(_, _, path)| path.is_absolute())
            .map(|(file, used_as, path)| AbsolutePath {
                file,
                used_as,
                path,
            })
    }
}

/// Whether a file is named like a library or a plug-in. Those are often not executable.
pub fn has_library_name(path: &Path) -> bool {
    let name = path.file_name().map(OsStr::as_bytes).unwrap_or_default();
    let mut suffixes = name.split(|&byte| byte == b'.').skip(1);
    suffixes.any(|suffix| matches!(suffix, b"so" | b"node"))
}
