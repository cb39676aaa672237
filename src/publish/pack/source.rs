//! The three kinds of source, and how each becomes an image.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::mksquashfs::{self, Tree};
use super::scratch::Scratch;
use super::tarball::{self, Compression};
use super::{Recipe, libraries};
use crate::references::root_of;

#[derive(Clone, Copy)]
pub enum Kind {
    Directory,
    Tarball(Compression),
    Image,
}

impl Kind {
    /// Told from the content, since downloads are often misnamed.
    pub fn of(source: &Path, repository: &Path) -> Result<Self> {
        let status = source.metadata()?;
        if status.is_dir() {
            ensure!(
                !holds(source, repository),
                "the repository is inside it, and would be packed too; give --out a place outside"
            );
            return Ok(Self::Directory);
        }
        ensure!(
            status.is_file(),
            "it is neither a directory nor a regular file"
        );
        let mut head = Vec::new();
        File::open(source)?.take(512).read_to_end(&mut head)?;
        if head.starts_with(b"hsqs") {
            return Ok(Self::Image);
        }
        match Compression::of(&head) {
            Some(compression) => Ok(Self::Tarball(compression)),
            None => bail!(
                "it is not a SquashFS image or a tarball (plain, gzip, xz or zstd)\n  \
                 put its files in a directory, and pack that"
            ),
        }
    }
}

/// Whether `path`, which need not exist yet, is `directory` or lies below it.
pub fn holds(directory: &Path, path: &Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_default();
    let existing = path.ancestors().find_map(|part| part.canonicalize().ok());
    (directory.canonicalize().ok().zip(existing))
        .is_some_and(|(directory, path)| path.starts_with(directory))
}

pub fn image(kind: Kind, recipe: &Recipe, database: &str, scratch: &Scratch) -> Result<File> {
    let root = match kind {
        Kind::Image => {
            ensure!(
                recipe.compressor.is_none(),
                "an image is packed as it is, so --compressor cannot apply; leave it out"
            );
            return Ok(File::open(&recipe.source)?);
        }
        Kind::Directory => recipe.source.canonicalize()?,
        Kind::Tarball(compression) => {
            let tree = scratch.path().join("tree");
            tarball::unpack(&recipe.source, compression, &tree, recipe.keep_top_folder)?
        }
    };
    let tree = Tree {
        ld_so_cache: libraries::for_directory(&root, &root_of(database, &recipe.name))?,
        unpacked: matches!(kind, Kind::Tarball(_)),
        root,
    };
    mksquashfs::build(&tree, recipe, scratch)
}
