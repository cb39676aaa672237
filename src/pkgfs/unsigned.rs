//! Unsigned packages: each `FULLNAME.squashfs` in one folder, for build recipes that opt in.
//!
//! The folder is read at every lookup in the root. The kernel caches those names only briefly, so
//! a change in the folder shows without anything having to watch it.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};

use crate::catalog::Catalog;
use crate::format::squashfs::{Image, ImageCache, Source};
use crate::name::{FullName, Platform};
use crate::tree::Ino;

/// The most images that are open at once. Each holds a descriptor.
const MAX_OPEN_IMAGES: usize = 128;

pub struct UnsignedPackages {
    folder: PathBuf,
    image_cache: Arc<ImageCache>,
    /// By the key of their inode range. A replaced file stays readable while it is here.
    open: quick_cache::sync::Cache<String, Arc<UnsignedImage>>,
}

pub struct UnsignedImage {
    pub name: FullName,
    pub image: Image,
    pub root: u32,
    pub first_inode: Ino,
}

/// A text that changes whenever the file is replaced or written.
fn stamp(file: &Metadata) -> String {
    format!(
        "{}-{}-{}.{}",
        file.ino(),
        file.len(),
        file.mtime(),
        file.mtime_nsec()
    )
}

/// A file that fails once it has been rewritten in place, rather than mix two images.
struct UnchangedFile {
    file: File,
    /// Its [`stamp`] when it was opened.
    stamp: String,
}

impl Source for UnchangedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)?;
        if stamp(&self.file.metadata()?) != self.stamp {
            return Err(io::Error::other("its file was rewritten while in use"));
        }
        Ok(())
    }
}

impl UnsignedPackages {
    pub fn new(folder: PathBuf, image_cache: Arc<ImageCache>) -> Self {
        Self {
            folder,
            image_cache,
            open: quick_cache::sync::Cache::new(MAX_OPEN_IMAGES),
        }
    }

    /// The package of this full name, or the newest with this prefix.
    pub fn resolve(&self, name: &str, catalog: &Catalog) -> Option<Arc<UnsignedImage>> {
        let (prefix, platform) = Platform::split_suffix(name).unwrap_or((name, Platform::host()));
        let warn = |error: &io::Error| {
            if error.kind() != io::ErrorKind::NotFound {
                log::warn!("cannot list {}: {error}", self.folder.display());
            }
        };
        let files = fs::read_dir(&self.folder).inspect_err(warn).ok()?.flatten();
        let mut candidates: Vec<FullName> = files
            .filter_map(|file| {
                file.file_name()
                    .to_str()?
                    .strip_suffix(".squashfs")?
                    .parse()
                    .ok()
            })
            .filter(|full: &FullName| full.platform() == platform && full.has_prefix(prefix))
            .collect();
        candidates.sort_by_key(|full| (full.as_str() == name, full.clone()));
        candidates.iter().rev().find_map(|full| {
            // Most likely it is still being written.
            let warn =
                |error: &anyhow::Error| log::warn!("ignoring the unsigned {full}: {error:#}");
            self.open_current(full, catalog).inspect_err(warn).ok()
        })
    }

    /// The image that the inode range with this key was made for.
    pub fn by_key(&self, key: &str, catalog: &Catalog) -> anyhow::Result<Arc<UnsignedImage>> {
        if self.open.get(key).is_none() {
            let name = key.split('/').nth(1).unwrap_or_default();
            self.open_current(&name.parse()?, catalog)
                .with_context(|| format!("the unsigned {name}"))?;
        }
        self.open
            .get(key)
            .with_context(|| format!("{key} has been replaced"))
    }

    fn open_current(
        &self,
        name: &FullName,
        catalog: &Catalog,
    ) -> anyhow::Result<Arc<UnsignedImage>> {
        let path = self.folder.join(format!("{name}.squashfs"));
        ensure!(fs::metadata(&path)?.is_file(), "it is not a regular file");
        let file = File::open(path)?;
        let stamp = stamp(&file.metadata()?);
        let key = format!("unsigned/{name}/{stamp}");
        self.open.get_or_insert_with(&key, || {
            let image = Image::open_with(UnchangedFile { file, stamp }, &self.image_cache)?;
            let root = image.root()?.number;
            let first_inode =
                catalog.allocate(&key, u64::from(image.superblock().inode_count) + 1)?;
            log::warn!("serving the unsigned package {name}");
            Ok(Arc::new(UnsignedImage {
                name: name.clone(),
                image,
                root,
                first_inode,
            }))
        })
    }
}
