//! The files in which macOS archives its extended attributes: `._NAME`, and the folder `__MACOSX`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;

use super::Tree;
use super::program::read_head;

const FOLDER: &str = "__MACOSX";
/// The start of an AppleDouble file.
const MAGIC: [u8; 4] = [0, 5, 0x16, 7];

/// Whether an archive's entry of this name is left out.
pub fn is_metadata_name(name: &OsStr) -> bool {
    name == FOLDER || name.as_bytes().starts_with(b"._")
}

/// For a directory in which another program unpacked such an archive. A file that only has such a
/// name is the user's own, and stays.
pub fn remove_metadata(tree: &mut Tree) -> Result<()> {
    let mut found = Vec::new();
    tree.walk(|path, entry| {
        let (name, kind) = (entry.file_name(), entry.file_type()?);
        if kind.is_dir() && name == FOLDER
            || kind.is_file()
                && is_metadata_name(&name)
                && read_head(File::open(entry.path())?, MAGIC.len())? == MAGIC
        {
            found.push((path.to_owned(), kind.is_dir()));
        }
        Ok(())
    })?;
    // A folder is found before its content, and removed after it.
    for (path, is_folder) in found.into_iter().rev() {
        tree.edit(&path, |path| match is_folder {
            true => Ok(fs::remove_dir_all(path)?),
            false => Ok(fs::remove_file(path)?),
        })?;
    }
    Ok(())
}
