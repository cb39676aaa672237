//! Telling what kind of source a path is.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};

use super::program::read_head;

#[derive(Clone, Copy)]
pub enum SourceKind {
    Directory,
    Image,
    /// An archive or a program. `unpack` tells which.
    OtherFile,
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
        let is_image = status.is_file() && read_head(File::open(source)?, 4)? == b"hsqs";
        Ok(if is_image {
            Self::Image
        } else {
            Self::OtherFile
        })
    }
}

/// Whether `path`, which need not exist yet, is `directory` or lies below it.
pub fn is_within(path: &Path, directory: &Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_default();
    let existing = path.ancestors().find_map(|part| part.canonicalize().ok());
    (directory.canonicalize().ok().zip(existing))
        .is_some_and(|(directory, path)| path.starts_with(directory))
}
