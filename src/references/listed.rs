//! The paths that a package's metadata shows to exist, so that its image need not be fetched.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::place::root_of;
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;

/// Commands, libraries and other files from the metadata, and the folders above them.
pub struct ListedPaths(HashSet<PathBuf>);

impl ListedPaths {
    pub fn of(database: &str, record: &Record) -> Self {
        let metadata = Metadata::parse(&record.metadata);
        let (root, libraries) = (root_of(database, &record.name), metadata.libraries());
        let libraries = (libraries.iter()).filter_map(|entry| entry.path.strip_prefix(&root).ok());
        let files = metadata.provides.iter().map(Path::new).chain(libraries);
        // A file's folders are few in practice; the limit bounds the memory that a record can take.
        let paths = files.flat_map(|file| file.ancestors().take(8));
        Self(paths.map(PathBuf::from).collect())
    }

    /// `path` is from the package's root. With `false`, only the image can tell.
    pub fn contains(&self, path: &Path) -> bool {
        path.as_os_str().is_empty() || self.0.contains(path)
    }
}
