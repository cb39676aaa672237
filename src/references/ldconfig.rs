//! The entries of a package's `ld.so.cache`: its shared libraries, as `ldconfig` would list them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::{Files, Kind};
use super::place::{Contents, Place};
use crate::format::ldso::Entry;
use crate::name::collation_key;

const PREFIXES: [&str; 3] = ["", "usr", "usr/local"];
const LIBRARY_FOLDERS: [&str; 4] = ["lib", "lib32", "lib64", "libx32"];
const HWCAPS: &str = "glibc-hwcaps";

/// Of entries with one name, the loader takes the first that suits it.
///
/// `ldconfig` makes a symlink for a soname that has none. Here that entry names the file itself.
pub fn entries<F: Files>(contents: &Contents<F>) -> Result<Vec<Entry>, F::Error> {
    let mut entries = Vec::new();
    for folder in library_folders(contents)? {
        // For each name in the cache: the rank of the best file so far, that file, and its ABI.
        let mut best = BTreeMap::new();
        for file in names_in(contents, &folder)?
            .into_iter()
            .filter(is_library_name)
        {
            let (Place::Inside(node), target) = contents.canonicalize(&folder.join(&file))? else {
                continue;
            };
            let Some(linkage) = contents.image.linkage(&node)?.filter(|it| it.shared) else {
                continue;
            };
            let soname = linkage.soname.unwrap_or_else(|| file.clone());
            let (_, real_folder) = contents.canonicalize(&folder)?;
            let is_link = target != real_folder.join(&file);
            let name = match is_link && is_link_for_linker(&file, &soname) {
                true => file.clone(),
                false => soname,
            };
            let rank = (file == name, collation_key(&file.to_string_lossy()));
            let candidate = Some((rank, file, linkage.abi));
            let known = best.entry(name).or_insert(None);
            *known = known.take().max(candidate);
        }
        let best = (best.into_iter()).filter_map(|(name, found)| Some((name, found?)));
        entries.extend(best.map(|(name, (_, file, abi))| Entry {
            name,
            path: contents.root().join(&folder).join(file),
            abi,
            hwcap: 0,
            hwcaps: hwcaps_name(&folder).map(OsString::from),
        }));
    }
    Ok(entries)
}

/// The root, `lib`, `usr/lib64`, `lib/x86_64-linux-gnu` and the like, in order of precedence.
/// Libraries in deeper folders are private to the package.
fn library_folders<F: Files>(contents: &Contents<F>) -> Result<Vec<PathBuf>, F::Error> {
    let mut folders = Vec::new();
    for prefix in PREFIXES.map(Path::new) {
        folders.push(prefix.to_owned());
        for folder in LIBRARY_FOLDERS.map(|name| prefix.join(name)) {
            let names = names_in(contents, &folder)?.into_iter();
            let multiarch = names.filter(|name| name.to_string_lossy().contains("-linux-"));
            folders.extend(multiarch.map(|name| folder.join(name)));
            folders.push(folder);
        }
    }
    for parent in folders.clone().iter().map(|folder| folder.join(HWCAPS)) {
        let names = names_in(contents, &parent)?;
        folders.extend(names.iter().map(|name| parent.join(name)));
    }

    // A folder is listed once: by its own path if that is among these, and else by a symlink.
    let mut located = Vec::new();
    for folder in folders {
        if let (Place::Inside(_), real) = contents.canonicalize(&folder)? {
            located.push((real != folder, folder, real));
        }
    }
    located.sort();
    let mut seen = HashSet::new();
    let mut folders: Vec<_> = (located.into_iter())
        .filter_map(|(_, folder, real)| seen.insert(real).then_some(folder))
        .collect();
    // The loader stops at the first entry that is not for a `glibc-hwcaps` folder.
    folders.sort_by_cached_key(|folder| (Reverse(hwcaps_name(folder).is_some()), folder.clone()));
    Ok(folders)
}

/// Empty if `folder` is not a directory of the package.
fn names_in<F: Files>(contents: &Contents<F>, folder: &Path) -> Result<Vec<OsString>, F::Error> {
    match contents.locate(folder)? {
        Place::Inside(node) if F::kind(&node) == Kind::Directory => contents.image.names(&node),
        _ => Ok(Vec::new()),
    }
}

/// The `NAME` of a folder `…/glibc-hwcaps/NAME`.
fn hwcaps_name(folder: &Path) -> Option<&OsStr> {
    let is_below_hwcaps = folder.parent()?.ends_with(HWCAPS);
    folder.file_name().filter(|_| is_below_hwcaps)
}

/// `ldconfig` opens no other files.
fn is_library_name(name: &OsString) -> bool {
    let name = name.to_string_lossy();
    (name.starts_with("lib") || name.starts_with("ld-")) && name.contains(".so")
        || name.starts_with("ld.so.")
        || name.starts_with("ld64.so.")
}

/// Whether `link` is like `libz.so` for `libz.so.1`. Such a symlink gets an entry of its own.
fn is_link_for_linker(link: &OsStr, soname: &OsStr) -> bool {
    link.as_bytes().ends_with(b".so") && soname.as_bytes().starts_with(link.as_bytes())
}
