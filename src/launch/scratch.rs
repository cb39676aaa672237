//! The folder in the data directory for files that are of use until the machine restarts.

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::boot;

const PARENT: &str = "launch";

/// The folder of this boot, which may not exist.
pub fn scratch_path(data: &Path) -> PathBuf {
    data.join(PARENT).join(boot::id())
}

/// Makes the folder of this boot, and removes those of earlier ones.
pub fn make_scratch_folder(data: &Path) -> io::Result<PathBuf> {
    let folder = scratch_path(data);
    if !folder.exists() {
        let all = fs::read_dir(data.join(PARENT))
            .into_iter()
            .flatten()
            .flatten();
        for old in all.map(|entry| entry.path()).filter(|old| *old != folder) {
            _ = fs::remove_dir_all(old);
        }
        fs::create_dir_all(&folder)?;
    }
    Ok(folder)
}
