//! The `.ld.so.cache` of a new package: the one that it came with, or a generated one.

use anyhow::{Context, Result, ensure};

use crate::format::apkg::MAX_METADATA;
use crate::format::ldso;
use crate::references::{Contents, Directory, Files, Place, ldconfig};

pub const CACHE_FILE: &str = ".ld.so.cache";

/// The cache to add to a tree that has libraries and no cache of its own.
pub fn for_directory(contents: &Contents<Directory>) -> Result<Option<Vec<u8>>> {
    if contents.image.0.join(CACHE_FILE).symlink_metadata().is_ok() {
        return Ok(None);
    }
    Ok(generate(contents)?)
}

/// The image's own cache, or else one made for it, which then stands only in the metadata.
pub fn for_image(contents: &Contents) -> Result<Option<Vec<u8>>> {
    let image = contents.image;
    if let Place::Inside(inode) = contents.locate(CACHE_FILE.as_ref())? {
        let mut cache = Vec::new();
        ensure!(
            inode.size() <= MAX_METADATA as u64,
            "its {CACHE_FILE} is over 1 MiB"
        );
        image.read(&inode, 0, MAX_METADATA, &mut cache)?;
        let entries = ldso::parse(&cache).with_context(|| {
            format!("its {CACHE_FILE} is unusable; remove it, and a new one is made")
        })?;
        if let Some(stray) = entries
            .iter()
            .find(|entry| !entry.path.starts_with(contents.root()))
        {
            let path = stray.path.display();
            log::warn!(
                "{CACHE_FILE} lists {path}, outside this package; remove it, and a new one is made"
            );
        }
        return Ok(Some(cache));
    }
    Ok(generate(contents)?)
}

fn generate<F: Files>(contents: &Contents<F>) -> Result<Option<Vec<u8>>, F::Error> {
    let entries = ldconfig::entries(contents)?;
    Ok((!entries.is_empty()).then(|| ldso::write(entries)))
}
