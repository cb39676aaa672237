//! The folders in which a package's software was built or installed, and which its files may name.
//!
//! One is the directory that is packed. An archive or a moved directory does not say where it came
//! from, so others are inferred: if a file names `/opt/x/bin/python` and the package has
//! `bin/python`, then `/opt/x` is one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::paths::follow;
use crate::references::{AbsolutePath, Contents, Files, Inventory, PackagePath, PathUse, Place};

/// Commands that scripts expect from the system, even in a package that has its own.
const SYSTEM_INTERPRETERS: [&str; 2] = ["/usr/bin/env", "/usr/bin/sh"];

pub struct BuildFolders {
    source_dir: Option<PathBuf>,
    inferred: BTreeSet<PathBuf>,
}

impl BuildFolders {
    pub fn find<F: Files>(
        contents: &Contents<F>,
        inventory: &Inventory,
        source_dir: Option<&Path>,
    ) -> Result<Self, F::Error> {
        let mut inferred = BTreeSet::new();
        for named in inventory.absolute_paths().filter(may_name_build_folder) {
            let path = follow(Path::new("/"), named.path);
            // Almost every package has a `lib`, so a run path counts only by a library in it.
            let (files, min_steps) = match (named.used_as, inventory.objects.get(named.file)) {
                (PathUse::RunPath, Some(linkage)) => {
                    let is_system = path.starts_with("/usr") || path.starts_with("/lib");
                    let files = linkage.needed.iter().map(|name| path.join(name));
                    (files.collect(), if is_system { 2 } else { 1 })
                }
                _ => (vec![path], 2),
            };
            for file in files {
                inferred.extend(folder_above(contents, &file, min_steps, named.file)?);
            }
        }
        Ok(Self {
            source_dir: source_dir.map(Path::to_owned),
            inferred,
        })
    }

    /// If the path is in a build folder, the same place as a path from the package's root.
    pub fn in_package<F: Files>(
        &self,
        contents: &Contents<F>,
        named: &AbsolutePath,
    ) -> Result<Option<PathBuf>, F::Error> {
        if !may_name_build_folder(named) {
            return Ok(None);
        }
        let path = follow(Path::new("/"), named.path);
        if let Some(rest) = (self.source_dir.as_ref()).and_then(|dir| path.strip_prefix(dir).ok()) {
            return Ok(Some(rest.to_owned()));
        }
        for folder in path.ancestors().filter(|&it| self.inferred.contains(it)) {
            if let Ok(rest) = path.strip_prefix(folder)
                && is_other_file(contents, rest, named.file)?
            {
                return Ok(Some(rest.to_owned()));
            }
        }
        Ok(None)
    }
}

/// A link into `/etc` is meant to reach the machine's configuration.
fn may_name_build_folder(named: &AbsolutePath) -> bool {
    PackagePath::of(named.path).is_none()
        && !named.path.starts_with("/etc")
        && !SYSTEM_INTERPRETERS.iter().any(|it| named.path == *it)
}

/// The highest folder below `/` from which the rest of `path` is in the package.
fn folder_above<F: Files>(
    contents: &Contents<F>,
    path: &Path,
    min_steps: usize,
    user: &Path,
) -> Result<Option<PathBuf>, F::Error> {
    let folders: Vec<_> = path.ancestors().skip(min_steps).collect();
    for folder in folders.into_iter().rev().skip(1) {
        if let Ok(rest) = path.strip_prefix(folder)
            && is_other_file(contents, rest, user)?
        {
            return Ok(Some(folder.to_owned()));
        }
    }
    Ok(None)
}

/// Whether the package has `path`. A wrapper that names the system's file of its own name is no sign.
fn is_other_file<F: Files>(
    contents: &Contents<F>,
    path: &Path,
    user: &Path,
) -> Result<bool, F::Error> {
    Ok(matches!(contents.canonicalize(path)?, (Place::Inside(_), real) if real != user))
}
