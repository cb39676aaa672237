//! Which package files a release lists. Only those that the last release did not have are read.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Result, ensure};
use rayon::prelude::*;

use super::decisions::Decisions;
use super::package_file::PackageFile;
use super::repository::{Listing, Repository, package_path};
use crate::error::Failure;
use crate::format::apdb::{MAX_FIELD, Record};
use crate::format::signature;
use crate::name::Platform;
use crate::trust::{Keyring, PublicKey};

/// One record for each name that is not withdrawn. New packages must be signed by one of
/// `allowed`, if that has any keys.
pub fn select(
    repository: &Repository,
    decisions: &Decisions,
    published: &BTreeMap<Platform, Listing>,
    allowed: &Keyring,
) -> Result<Vec<Record>> {
    let published = published.values().flat_map(|listing| &listing.records);
    let mut known: HashMap<_, _> = published
        .map(|record| (record.path.as_str(), record))
        .collect();
    let (mut records, mut new) = (Vec::new(), Vec::new());
    for (name, paths) in repository.builds()? {
        let listing: Vec<_> = paths
            .iter()
            .filter_map(|path| known.remove(path.as_str()))
            .collect();
        if decisions.withdrawn.contains(&name) {
            continue;
        }
        let Some(path) = current_build(repository, decisions, paths)? else {
            continue;
        };
        // If the size cannot be read, the file counts as new, and checking it reports why.
        let size = repository
            .packages_dir()
            .join(&path)
            .metadata()
            .map(|file| file.len())
            .ok();
        match listing
            .into_iter()
            .find(|record| record.path == path && Some(record.size) == size)
        {
            Some(record) => records.push(record.clone()),
            None => new.push(path),
        }
    }
    let check_new = |path: &String| {
        check(repository, path, allowed).map_err(|error| bad_package(repository, path, error))
    };
    records.extend(
        new.par_iter()
            .with_max_len(1)
            .map(check_new)
            .collect::<Result<Vec<_>>>()?,
    );

    let names: HashSet<_> = records.iter().map(|record| &record.name).collect();
    for Record { name, .. } in known.into_values() {
        if !names.contains(name) && !decisions.withdrawn.contains(name.as_str()) {
            log::warn!("the file of {name} is gone, so this release drops it");
        }
    }
    Ok(records)
}

/// The build that `pack` made last. If several were copied in, the one with the latest creation time.
fn current_build(
    repository: &Repository,
    decisions: &Decisions,
    mut paths: Vec<String>,
) -> Result<Option<String>> {
    if paths.iter().any(|path| !decisions.replaced.contains(path)) {
        paths.retain(|path| !decisions.replaced.contains(path));
    }
    if paths.len() == 1 {
        return Ok(paths.pop());
    }
    let mut dated = Vec::new();
    for path in paths {
        let file = PackageFile::open(&repository.packages_dir().join(&path));
        dated.push((
            file.map_err(|error| bad_package(repository, &path, error))?
                .header
                .created,
            path,
        ));
    }
    Ok(dated.into_iter().max().map(|(_, path)| path))
}

/// Verifies a new package file, its path and its signer.
fn check(repository: &Repository, path: &str, allowed: &Keyring) -> Result<Record> {
    let record = PackageFile::open(&repository.packages_dir().join(path))?.check(path)?;
    let expected = package_path(&record.name, &record.id);
    ensure!(path == expected, "it belongs at {expected}");
    ensure!(
        path.len() <= MAX_FIELD,
        "its path is over the limit of {MAX_FIELD} bytes"
    );
    let key = signer(&record)?;
    ensure!(
        allowed.0.is_empty() || allowed.0.contains(&key),
        "it is signed by the key {key}, which --package-key does not name"
    );
    log::info!("checked {}", record.name);
    Ok(record)
}

/// The key that signed a package.
pub fn signer(record: &Record) -> Result<PublicKey> {
    Ok(signature::parse(&record.signature)?.key)
}

/// The error for a package file that stops the release.
fn bad_package(repository: &Repository, path: &str, error: anyhow::Error) -> anyhow::Error {
    let file = repository.packages_dir().join(path);
    let failure = Failure::of(&error).about(file.display());
    failure
        .hint("nothing was published; remove that file or pack it again")
        .into()
}
