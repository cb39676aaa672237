//! A mount's first column in the kernel's table, which names the data directory that it shows.

use std::path::Path;

use super::table;

const OF_DAEMON: &str = "apkg:";
const OF_RUN: &str = "apkg-run:";

/// For the mounts of a data directory's daemon.
pub fn source_of(data: &Path) -> String {
    named(OF_DAEMON, data)
}

/// For the mounts that `apkg run` serves itself.
pub fn private_source_of(data: &Path) -> String {
    named(OF_RUN, data)
}

/// The reverse of [`source_of`].
pub fn data_of(source: &str) -> Option<&Path> {
    source.strip_prefix(OF_DAEMON).map(Path::new)
}

/// Whether any process has a mount of this data directory, or of one that had its path before.
pub fn is_mounted_anywhere(data: &Path) -> bool {
    let sources = [source_of(data), private_source_of(data)];
    table::of_every_namespace().any(|mount| sources.contains(&mount.source))
}

fn named(prefix: &str, data: &Path) -> String {
    let data = data.canonicalize().unwrap_or_else(|_| data.to_owned());
    format!("{prefix}{}", data.display())
}
