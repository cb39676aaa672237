//! A temporary repository, in which a new package can be tried beside those of a real one.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::path;

use anyhow::Result;

use super::decisions::Decisions;
use super::repository::{Repository, create_directory};
use super::{release, selection};
use crate::trust::{Keyring, PrivateKey};

/// Publishes the packages of `trial`, and links to those that the next release of `real` will have.
/// `real` is not changed. Returns the keys that a client must trust.
pub fn publish_beside(trial: &Repository, real: &Repository, key: &PrivateKey) -> Result<Keyring> {
    let any_signer = Keyring::default();
    let mut records =
        selection::select(trial, &Decisions::default(), &BTreeMap::new(), &any_signer)?;
    let decisions = Decisions::load(real)?;
    let mut others = selection::select(real, &decisions, &real.current_listings()?, &any_signer)?;
    others.retain(|other| records.iter().all(|own| own.name != other.name));
    for other in &others {
        let link = trial.packages_dir().join(&other.path);
        create_directory(link.parent().unwrap_or(&link))?;
        symlink(path::absolute(real.packages_dir().join(&other.path))?, link)?;
    }
    records.extend(others);

    let published = release::write(
        trial,
        &trial.lock()?,
        records,
        &decisions,
        &BTreeMap::new(),
        key,
    )?;
    Ok(Keyring(published.package_keys))
}
