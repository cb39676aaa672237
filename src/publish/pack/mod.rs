//! `pack`: turns a directory, an archive or an image into a signed package in a repository.

mod libraries;
mod metadata;
mod mksquashfs;
mod naming;
mod neighbors;
mod options;
mod profile;
mod scratch;
mod source;
mod tarball;
mod tree;
mod warnings;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::Serialize;

pub use metadata::About;
pub use mksquashfs::COMPRESSORS;
pub use naming::full_name;
pub use options::{PackOptions, parse_variable, source_date_epoch};
pub use profile::Profile;
pub(super) use scratch::Scratch;
pub use source::is_within;
pub(super) use tree::Tree;

use self::source::SourceKind;
use super::decisions::Decisions;
use super::package_file;
use super::repository::{Repository, create_directory, package_path};
use crate::atomic::Draft;
use crate::format::ldso;
use crate::name::FullName;
use crate::references::{Contents, Directory, References};
use crate::trust::{Digest, PrivateKey};

/// A package that has been added to a repository.
#[derive(Serialize)]
pub struct Packed {
    pub name: FullName,
    pub id: Digest,
    pub path: PathBuf,
    pub size: u64,
}

/// Packs a directory or a file, whose format is told by its content. The source is never changed.
pub fn pack(
    source: &Path,
    options: &PackOptions,
    repository: &Repository,
    key: &PrivateKey,
) -> Result<Packed> {
    let pack = || {
        let kind = SourceKind::of(source, &repository.root)?;
        let scratch = Scratch::new(&repository.packages_dir())?;
        let tree = match kind {
            SourceKind::Image => {
                ensure!(
                    options.compressor.is_none(),
                    "an image is packed as it is, so --compressor cannot apply; leave it out"
                );
                return pack_image(&File::open(source)?, options, repository, key, &scratch);
            }
            SourceKind::Directory => Tree::of_directory(source, &scratch)?,
            SourceKind::Tarball(compression) => {
                let directory = scratch.path().join("tree");
                let root =
                    tarball::unpack(source, compression, &directory, options.keep_top_folder)?;
                Tree::of_unpacked(root, &scratch)
            }
        };
        pack_tree(tree, options, repository, key)
    };
    pack().with_context(|| format!("cannot pack {}", source.display()))
}

/// Applies the options that change files, builds the image, and adds the package.
pub(super) fn pack_tree(
    tree: Tree,
    options: &PackOptions,
    repository: &Repository,
    key: &PrivateKey,
) -> Result<Packed> {
    let files = Directory(tree.root());
    let contents = Contents::new(&files, &repository.database, &options.name);
    let ld_so_cache = libraries::for_directory(&contents)?;
    let image = mksquashfs::build(&tree, ld_so_cache.as_deref(), options, tree.scratch())?;
    pack_image(&image, options, repository, key, tree.scratch())
}

/// Describes, hashes and signs an image, and adds the package to the repository.
fn pack_image(
    file: &File,
    options: &PackOptions,
    repository: &Repository,
    key: &PrivateKey,
    scratch: &Scratch,
) -> Result<Packed> {
    let len = file.metadata()?.len();
    let image = package_file::image_at(file, 0)?;
    let contents = Contents::new(&image, &repository.database, &options.name);
    let ld_so_cache = libraries::for_image(&contents)?;
    let own_libraries = ldso::parse(ld_so_cache.as_deref().unwrap_or_default());
    let references = References::scan(&contents, &own_libraries.unwrap_or_default())?;
    warnings::warn(&contents, &references, &options.name, repository)?;

    let created = match options.epoch {
        Some(seconds) => Timestamp::from_second(seconds.into())?,
        None => Timestamp::now(),
    };
    let mut metadata =
        metadata::describe(options, &contents, ld_so_cache, &references, len, created)?;
    let draft = Draft::new(scratch.path())?;
    let id = package_file::write_signed(draft.file(), file, created, key, |table| {
        Ok(metadata.bytes_for(table)?)
    })?;
    Ok(Packed {
        name: options.name.clone(),
        id,
        size: draft.file().metadata()?.len(),
        path: add_to_repository(draft, &options.name, &id, repository)?,
    })
}

/// Moves a package file to its path, and marks earlier builds of its name as replaced.
fn add_to_repository(
    draft: Draft,
    name: &FullName,
    id: &Digest,
    repository: &Repository,
) -> Result<PathBuf> {
    let lock = repository.lock()?;
    let mut decisions = Decisions::load(repository)?;
    let new_build = package_path(name, id);
    let mut others = repository.builds_of(name)?;
    others.retain(|other| *other != new_build);

    let path = repository.packages_dir().join(&new_build);
    create_directory(path.parent().unwrap_or(Path::new(".")))?;
    draft
        .commit(&path)
        .with_context(|| format!("cannot write {}", path.display()))?;
    if decisions.replaced.remove(&new_build) || !others.is_empty() {
        decisions.replaced.extend(others);
        decisions.save(repository, &lock)?;
    }
    if decisions.withdrawn.contains(name.as_str()) {
        let root = repository.root.display();
        log::warn!(
            "{name} is withdrawn; to publish it again, run `apkg withdraw --undo {root} {name}`"
        );
    }
    Ok(path)
}
