//! A mount's first column in the kernel's table, which names the data directory that it shows.

use std::path::Path;

use super::table;

const DAEMON_PREFIX: &str = "apkg:";
const RUN_PREFIX: &str = "apkg-run:";

/// The source of the mounts of a data directory's daemon.
pub fn source_of(data: &Path) -> String {
    with_prefix(DAEMON_PREFIX, data)
}

/// The source of the mounts that `apkg run` serves itself.
pub fn private_source_of(data: &Path) -> String {
    with_prefix(RUN_PREFIX, data)
}

/// The reverse of [`source_of`].
pub fn data_of(source: &str) -> Option<&Path> {
    source.strip_prefix(DAEMON_PREFIX).map(Path::new)
}

/// Whether any process has a mount of this data directory, or of one that had its path before.
///
/// True also if that cannot be found out.
pub fn is_mounted_anywhere(data: &Path) -> bool {
    let sources = [source_of(data), private_source_of(data)];
    table::of_every_namespace().map_or(true, |mut mounts| {
        mounts.any(|(_, mount)| sources.contains(&mount.source))
    })
}

fn with_prefix(prefix: &str, data: &Path) -> String {
    let data = data.canonicalize().unwrap_or_else(|_| data.to_owned());
    format!("{prefix}{}", data.display())
}
