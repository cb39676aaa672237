//! `pack`: turns a directory, an archive or an image into a signed package in a repository.

mod build_folders;
mod bytecode;
mod checks;
mod commands;
mod fragments;
mod libraries;
mod macos;
mod metadata;
mod mksquashfs;
mod naming;
mod neighbors;
mod options;
mod paths;
mod permissions;
mod profile;
mod program;
mod relocate;
mod scratch;
mod source;
mod tree;
mod unpack;
mod warm;
mod warnings;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::Serialize;

pub(super) use commands::check_command_name;
pub use commands::parse_command;
pub use metadata::About;
pub use mksquashfs::COMPRESSORS;
pub use naming::full_name;
pub use options::{PackOptions, parse_variable, source_date_epoch};
pub(super) use options::{check_variable, runs_here};
pub use profile::Profile;
pub(super) use scratch::Scratch;
pub use source::is_within;
pub(super) use tree::Tree;
#[cfg(fuzzing)]
pub use unpack::fuzz;

use self::bytecode::Bytecode;
use self::source::SourceKind;
use self::warnings::Scanned;
use super::decisions::Decisions;
use super::package_file;
use super::progress::{self, OnProgress};
use super::repository::{Repository, create_directory, package_path};
use crate::atomic::Draft;
use crate::format::ldso;
use crate::name::FullName;
use crate::references::{Contents, Directory, Inventory, References};
use crate::trust::{Digest, PrivateKey};

/// A package that has been added to a repository.
#[derive(Serialize)]
pub struct Packed {
    pub name: FullName,
    pub id: Digest,
    pub path: PathBuf,
    pub size: u64,
}

/// Makes packages in one repository.
#[derive(Clone, Copy)]
pub struct Packer<'a> {
    pub repository: &'a Repository,
    pub key: &'a PrivateKey,
    pub progress: OnProgress<'a>,
}

impl Packer<'_> {
    /// Packs a directory or a file, whose format is told by its content. The source is never changed.
    pub fn pack(&self, source: &Path, options: &PackOptions) -> Result<Packed> {
        let kind = SourceKind::of(source, &self.repository.root)?;
        let scratch = Scratch::new(&self.repository.packages_dir())?;
        let tree = match kind {
            SourceKind::Image => {
                options.check_for_image()?;
                let warn = |scanned: &Scanned| self.warn(scanned, options, None);
                return self.add_image(&File::open(source)?, options, &scratch, warn);
            }
            SourceKind::Directory => {
                let mut tree = Tree::of_directory(source, &scratch)?;
                if let Some(root) = options.root_path()? {
                    tree.descend(&[&root])?;
                }
                macos::remove_metadata(&mut tree)?;
                tree
            }
            SourceKind::OtherFile => Tree::unpack(&[source], options, &scratch, self.progress)?,
        };
        self.pack_tree(tree, options)
    }

    /// Applies the options that change files, builds the image, and adds the package.
    pub(super) fn pack_tree(&self, mut tree: Tree, options: &PackOptions) -> Result<Packed> {
        let bytecode = Bytecode::find(&tree)?;
        commands::link(&mut tree, &options.commands)?;
        if options.world_readable {
            permissions::make_world_readable(&mut tree)?;
        }
        if options.relocate {
            let relocate = || relocate::relocate(&mut tree, &options.name, self.repository);
            let left_alone = progress::step(self.progress, "relocating", relocate);
            relocate::warn_of(&left_alone.context("cannot relocate it")?);
        }
        bytecode.keep_valid(&mut tree, options.epoch)?;

        let mut options = options.clone();
        if !options.warm.is_empty() {
            options.profile = warm::record(&tree, &options, self)?;
        }
        let image = self.build_image(&tree, &options)?;
        let warn = |scanned: &Scanned| self.warn(scanned, &options, tree.source_dir());
        self.add_image(&image, &options, tree.scratch(), warn)
    }

    fn build_image(&self, tree: &Tree, options: &PackOptions) -> Result<File> {
        let files = Directory(tree.root());
        let contents = Contents::new(&files, &self.repository.database, &options.name);
        let ld_so_cache = libraries::for_directory(&contents)?;
        mksquashfs::build(tree, ld_so_cache.as_deref(), options, self.progress)
    }

    /// Says what will go wrong when the package is used.
    fn warn(
        &self,
        scanned: &Scanned,
        options: &PackOptions,
        source_dir: Option<&Path>,
    ) -> Result<()> {
        checks::warn(scanned.contents, &options.name)?;
        warnings::warn(scanned, options, source_dir, self.repository)
    }

    /// Describes, hashes and signs an image, and adds the package to the repository.
    fn add_image(
        &self,
        file: &File,
        options: &PackOptions,
        scratch: &Scratch,
        warn: impl FnOnce(&Scanned) -> Result<()>,
    ) -> Result<Packed> {
        let image = package_file::image_at(file, 0)?;
        let payload = package_file::Payload::new(file, &image, options.index)?;
        let contents = &Contents::new(&image, &self.repository.database, &options.name);
        let ld_so_cache = libraries::for_image(contents)?;
        let own_libraries = ldso::parse(ld_so_cache.as_deref().unwrap_or_default());
        let inventory = &Inventory::read(contents)?;
        let references =
            &References::find(contents, inventory, &own_libraries.unwrap_or_default())?;
        warn(&Scanned {
            contents,
            inventory,
            references,
        })?;

        let created = match options.epoch {
            Some(seconds) => Timestamp::from_second(seconds.into())?,
            None => Timestamp::now(),
        };
        let mut metadata = metadata::describe(
            options,
            contents,
            ld_so_cache,
            references,
            &payload,
            created,
        )?;
        let draft = Draft::new(scratch.path())?;
        let id = progress::step(self.progress, "signing", || {
            package_file::write_signed(draft.file(), &payload, created, self.key, |table| {
                Ok(metadata.bytes_for(table)?)
            })
        })?;
        Ok(Packed {
            name: options.name.clone(),
            id,
            size: draft.file().metadata()?.len(),
            path: add_to_repository(draft, &options.name, &id, self.repository)?,
        })
    }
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
