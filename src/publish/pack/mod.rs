//! `pack`: a directory, a tarball or an image becomes a signed package in its place in a repository.

mod describe;
mod libraries;
mod mksquashfs;
mod naming;
mod prefetch;
mod scratch;
mod source;
mod tarball;
mod warnings;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::Serialize;

pub use describe::About;
pub use mksquashfs::COMPRESSORS;
pub use naming::full_name;
pub use prefetch::Profile;
pub use source::holds;

use self::scratch::Scratch;
use super::decisions::Decisions;
use super::package_file;
use super::repository::{Repository, create_directory, package_path};
use crate::atomic::Draft;
use crate::name::FullName;
use crate::references::Contents;
use crate::trust::{Digest, PrivateKey};

/// What to pack, and how.
pub struct Recipe {
    pub source: PathBuf,
    pub name: FullName,
    pub about: About,
    /// One of [`COMPRESSORS`]; the default is gzip.
    pub compressor: Option<String>,
    pub keep_top_folder: bool,
    pub profile: Profile,
    /// `SOURCE_DATE_EPOCH`: the package's creation time, and the latest that a file in it gets.
    pub epoch: Option<u32>,
}

#[derive(Serialize)]
pub struct Packed {
    pub name: FullName,
    pub id: Digest,
    pub path: PathBuf,
    pub size: u64,
}

pub fn pack(recipe: &Recipe, repository: &Repository, key: &PrivateKey) -> Result<Packed> {
    let Recipe { source, name, .. } = recipe;
    let cannot_pack = || format!("cannot pack {}", source.display());
    let kind = source::Kind::of(source, &repository.root).with_context(cannot_pack)?;
    let scratch = Scratch::new(&repository.packages())?;
    let image =
        source::image(kind, recipe, &repository.database, &scratch).with_context(cannot_pack)?;
    let (draft, id) = wrap(&image, recipe, repository, key, &scratch).with_context(cannot_pack)?;
    let size = draft.file().metadata()?.len();
    let path = place(draft, name, &id, repository)?;
    Ok(Packed {
        name: name.clone(),
        id,
        path,
        size,
    })
}

/// Describes, hashes and signs an image. Returns the package's file and id.
fn wrap(
    file: &File,
    recipe: &Recipe,
    repository: &Repository,
    key: &PrivateKey,
    scratch: &Scratch,
) -> Result<(Draft, Digest)> {
    let len = file.metadata()?.len();
    let image = package_file::image_at(file, 0)?;
    let contents = Contents::new(&image, &repository.database, &recipe.name);
    warnings::warn(&contents, &recipe.name, repository)?;

    let created = match recipe.epoch {
        Some(seconds) => Timestamp::from_second(seconds.into())?,
        None => Timestamp::now(),
    };
    let mut document = describe::document(recipe, &contents, len, created)?;
    let draft = Draft::new(scratch.path())?;
    let id = package_file::seal(draft.file(), file, created, key, |table| {
        Ok(document.bytes_for(table)?)
    })?;
    Ok((draft, id))
}

/// Moves a package to its path, as the build of its name that the next release takes.
fn place(draft: Draft, name: &FullName, id: &Digest, repository: &Repository) -> Result<PathBuf> {
    let turn = repository.take_turn()?;
    let mut decisions = Decisions::load(repository)?;
    let own = package_path(name, id);
    let mut others = repository.builds_of(name)?;
    others.retain(|other| *other != own);

    let path = repository.packages().join(&own);
    create_directory(path.parent().unwrap_or(Path::new(".")))?;
    draft
        .commit(&path)
        .with_context(|| format!("cannot write {}", path.display()))?;
    if decisions.replaced.remove(&own) || !others.is_empty() {
        decisions.replaced.extend(others);
        decisions.save(repository, &turn)?;
    }
    if decisions.withdrawn.contains(name.as_str()) {
        let root = repository.root.display();
        log::warn!(
            "{name} is withdrawn; to publish it again, run `apkg withdraw --undo {root} {name}`"
        );
    }
    Ok(path)
}
