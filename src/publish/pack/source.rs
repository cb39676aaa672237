//! Telling what kind of source a path is.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::tarball::Compression;

#[derive(Clone, Copy)]
pub enum SourceKind {
    Directory,
    Tarball(Compression),
    Image,
}

impl SourceKind {
    /// Told from the content, since downloads are often misnamed.
    pub fn of(source: &Path, repository: &Path) -> Result<Self> {
        let status = source.metadata()?;
        if status.is_dir() {
            ensure!(
                !is_within(repository, source),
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
pub fn is_within(path: &Path, directory: &Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_default();
    let existing = path.ancestors().find_map(|part| part.canonicalize().ok());
    (directory.canonicalize().ok().zip(existing))
        .is_some_and(|(directory, path)| path.starts_with(directory))
}
