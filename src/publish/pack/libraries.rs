//! A package's `.ld.so.cache`: its shared libraries, as `ldconfig` would list them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::format::apkg::MAX_METADATA;
use crate::format::elf::{self, Linkage};
use crate::format::ldso::{self, Entry};
use crate::format::squashfs::Body;
use crate::name::collation_key;
use crate::references::{self, Contents, Place};

pub const CACHE_FILE: &str = ".ld.so.cache";
const HWCAPS: &str = "glibc-hwcaps";

/// What has a library's name, in a directory for libraries. A symlink has no linkage.
type Candidates = BTreeMap<PathBuf, Option<Linkage>>;

/// The cache to add to a tree that has libraries and no cache of its own.
pub fn for_directory(tree: &Path, root: &Path) -> Result<Option<Vec<u8>>> {
    if tree.join(CACHE_FILE).symlink_metadata().is_ok() {
        return Ok(None);
    }
    let mut candidates = Candidates::new();
    let mut directories = vec![PathBuf::new()];
    while let Some(directory) = directories.pop() {
        let place = tree.join(&directory);
        for entry in fs::read_dir(&place).with_context(|| place.display().to_string())? {
            let entry = entry?;
            let (path, kind) = (directory.join(entry.file_name()), entry.file_type()?);
            if kind.is_dir() {
                directories.extend(Some(path).filter(|path| may_lead_to_libraries(path)));
            } else if is_candidate(&path) {
                let linkage = kind
                    .is_file()
                    .then(|| linkage_of_file(&entry.path()))
                    .transpose();
                let linkage = linkage.with_context(|| entry.path().display().to_string())?;
                candidates.insert(path, linkage.flatten());
            }
        }
    }
    Ok(cache(&candidates, root))
}

/// The image's own cache, or else one made for it, which then stands only in the metadata.
pub fn for_image(contents: &Contents) -> Result<Option<Vec<u8>>> {
    let image = contents.image;
    if let Place::Inside(inode) = contents.locate(CACHE_FILE.as_ref())? {
        let mut cache = Vec::new();
        ensure!(
            inode.size() <= MAX_METADATA as u64,
            "its {CACHE_FILE} is over 1 MiB"
        );
        image.read(&inode, 0, MAX_METADATA, &mut cache)?;
        let entries = ldso::parse(&cache).with_context(|| {
            format!("its {CACHE_FILE} is unusable; remove it, and a new one is made")
        })?;
        if let Some(stray) = entries
            .iter()
            .find(|entry| !entry.path.starts_with(contents.root()))
        {
            let path = stray.path.display();
            log::warn!(
                "{CACHE_FILE} lists {path}, outside this package; remove it, and a new one is made"
            );
        }
        return Ok(Some(cache));
    }
    let mut candidates = Candidates::new();
    for entry in image.walk()? {
        match entry? {
            (path, _) if !is_candidate(&path) => {}
            (path, inode) if matches!(inode.body, Body::File(_)) => {
                candidates.insert(path, references::linkage(image, &inode)?);
            }
            (path, _) => _ = candidates.insert(path, None),
        }
    }
    Ok(cache(&candidates, contents.root()))
}

fn linkage_of_file(path: &Path) -> io::Result<Option<Linkage>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    elf::linkage(|offset, len| {
        let mut bytes = Vec::new();
        (&file).seek(SeekFrom::Start(offset.min(size)))?;
        (&file).take(len).read_to_end(&mut bytes)?;
        Ok(bytes)
    })
}

fn may_lead_to_libraries(directory: &Path) -> bool {
    directory == "usr"
        || directory == "usr/local"
        || directory.ends_with(HWCAPS)
        || holds_libraries(directory)
}

/// The root, `lib`, `usr/lib64`, `lib/x86_64-linux-gnu` and the like. Deeper ones are private.
fn holds_libraries(directory: &Path) -> bool {
    let directory = hwcaps_of(directory).map_or(directory, |(base, _)| base);
    let below_prefix = directory
        .strip_prefix("usr/local")
        .or(directory.strip_prefix("usr"));
    let mut steps = below_prefix
        .unwrap_or(directory)
        .iter()
        .map(OsStr::to_string_lossy);
    steps
        .next()
        .is_none_or(|top| matches!(&*top, "lib" | "lib32" | "lib64" | "libx32"))
        && steps
            .next()
            .is_none_or(|triplet| triplet.contains("-linux-"))
        && steps.next().is_none()
}

/// Splits `BASE/glibc-hwcaps/NAME`.
fn hwcaps_of(directory: &Path) -> Option<(&Path, &OsStr)> {
    let parent = directory
        .parent()
        .filter(|parent| parent.ends_with(HWCAPS))?;
    Some((parent.parent()?, directory.file_name()?))
}

fn is_candidate(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    (name.starts_with("lib") || name.starts_with("ld-"))
        && name.contains(".so")
        && path.parent().is_some_and(holds_libraries)
}

fn cache(candidates: &Candidates, root: &Path) -> Option<Vec<u8>> {
    let mut libraries: Vec<_> = (candidates.iter())
        .filter_map(|(path, linkage)| Some((path.parent()?, path.file_name()?, linkage.as_ref()?)))
        .filter(|(_, _, linkage)| linkage.shared)
        .collect();
    // The loader looks no further than the first plain entry. Of two files, the newer wins.
    libraries.sort_by_cached_key(|&(directory, file, _)| {
        (
            hwcaps_of(directory).is_none(),
            directory,
            Reverse(collation_key(&file.to_string_lossy())),
        )
    });
    let (mut entries, mut seen) = (Vec::new(), HashSet::new());
    for (directory, file, linkage) in libraries {
        let soname = linkage.soname.as_deref().unwrap_or(file);
        let exists = |name: &OsStr| candidates.contains_key(&directory.join(name));
        let mut names = vec![(soname, if exists(soname) { soname } else { file })];
        names.extend(
            unversioned(soname)
                .filter(|link| exists(link))
                .map(|link| (link, link)),
        );
        for (name, file) in names {
            if seen.insert((directory, name)) {
                entries.push(Entry {
                    name: name.into(),
                    path: root.join(directory).join(file),
                    flags: linkage.flags,
                    hwcap: 0,
                    hwcaps: hwcaps_of(directory).map(|(_, name)| OsString::from(name)),
                });
            }
        }
    }
    (!entries.is_empty()).then(|| ldso::write(entries))
}

/// `libz.so` for `libz.so.1`: the name that programs often give to `dlopen`.
fn unversioned(soname: &OsStr) -> Option<&OsStr> {
    let bytes = soname.as_bytes();
    let at = bytes.windows(4).position(|window| window == b".so.")?;
    bytes.get(..at + 3).map(OsStr::from_bytes)
}
