//! Which package files a release lists. Only those that the last release did not have are read.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::thread;

use anyhow::{Result, anyhow, ensure};

use super::decisions::Decisions;
use super::package_file::PackageFile;
use super::parallel;
use super::repository::{Listed, Repository, package_path};
use crate::format::apdb::{MAX_FIELD, Record};
use crate::format::signature;
use crate::name::Platform;
use crate::trust::{Keyring, PublicKey};

/// One record for each name that is not withdrawn. New packages must be signed by one of
/// `allowed`, if that has any keys.
pub fn select(
    repository: &Repository,
    decisions: &Decisions,
    published: &BTreeMap<Platform, Listed>,
    allowed: &Keyring,
) -> Result<Vec<Record>> {
    let published = published.values().flat_map(|listed| &listed.records);
    let mut known: HashMap<_, _> = published
        .map(|record| (record.path.as_str(), record))
        .collect();
    let (mut records, mut new) = (Vec::new(), Vec::new());
    for (name, paths) in repository.builds()? {
        let listed: Vec<_> = paths
            .iter()
            .filter_map(|path| known.remove(path.as_str()))
            .collect();
        if decisions.withdrawn.contains(&name) {
            continue;
        }
        let Some(path) = current_build(repository, decisions, paths)? else {
            continue;
        };
        let size = repository
            .packages()
            .join(&path)
            .metadata()
            .map(|file| file.len())
            .ok();
        match listed
            .into_iter()
            .find(|record| record.path == path && Some(record.size) == size)
        {
            Some(record) => records.push(record.clone()),
            None => new.push(path),
        }
    }
    let workers = thread::available_parallelism().map_or(1, usize::from);
    records.extend(parallel::map(&new, workers, |path| {
        check(repository, path, allowed).map_err(|error| refusal(repository, path, error))
    })?);

    let names: HashSet<_> = records.iter().map(|record| &record.name).collect();
    for Record { name, .. } in known.into_values() {
        if !names.contains(name) && !decisions.withdrawn.contains(name.as_str()) {
            log::warn!("the file of {name} is gone, so this release drops it");
        }
    }
    Ok(records)
}

/// The build that `pack` made last; among files that came by other ways, the one created last.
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
        let file = PackageFile::open(&repository.packages().join(&path));
        dated.push((
            file.map_err(|error| refusal(repository, &path, error))?
                .header
                .created,
            path,
        ));
    }
    Ok(dated.into_iter().max().map(|(_, path)| path))
}

fn check(repository: &Repository, path: &str, allowed: &Keyring) -> Result<Record> {
    let record = PackageFile::open(&repository.packages().join(path))?.check(path)?;
    let place = package_path(&record.name, &record.id);
    ensure!(path == place, "it belongs at {place}");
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

pub fn signer(record: &Record) -> Result<PublicKey> {
    Ok(signature::parse(&record.signature)?.key)
}

fn refusal(repository: &Repository, path: &str, error: anyhow::Error) -> anyhow::Error {
    anyhow!(
        "{}: {error:#}\n  nothing was published; remove that file or pack it again",
        repository.packages().join(path).display()
    )
}
