//! An opened package: its record checked, and its image readable through the store.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Once};

use super::Database;
use super::other_versions::OtherVersions;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::format::squashfs::{Image, ImageError, Inode, Source, Superblock};
use crate::memory::Weigh;
use crate::name::FullName;
use crate::store::{Blob, Checked, Report};
use crate::wait::Wait;

/// A package whose signature has been checked.
pub struct Package {
    pub name: FullName,
    /// The number of the image's root inode.
    pub root: u32,
    blob: Arc<Blob>,
    other_versions: Arc<OtherVersions>,
    nonblocking_image: Image,
    blocking_image: Image,
    /// The ranges of the image that a start reads, if the publisher has recorded them.
    profile: Vec<Range<u64>>,
    profile_fetch: Once,
}

/// Lets the SquashFS reader read from the store.
struct BlobSource {
    blob: Arc<Blob>,
    other_versions: Arc<OtherVersions>,
    wait: Wait,
}

impl Source for BlobSource {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        // Other versions are looked for before the first download, and only if there is one.
        if self.wait == Wait::Yes && !self.other_versions.is_searched() {
            match self.blob.read_at(offset, buffer, Wait::No) {
                Ok(()) => return Ok(()),
                Err(_) => self.other_versions.search_once(&self.blob),
            }
        }
        self.blob.read_at(offset, buffer, self.wait)
    }
}

impl Package {
    pub(super) fn open(record: &Record, database: &Database, wait: Wait) -> Result<Self, Failure> {
        let opened = Blob::open(&database.store, database.origin(record)?, wait)
            .map_err(ImageError::from)
            .and_then(|blob| Self::from_blob(blob, record, database, wait));
        opened.map_err(|error| Failure::from(error).about(&record.name))
    }

    fn from_blob(
        blob: Arc<Blob>,
        record: &Record,
        database: &Database,
        wait: Wait,
    ) -> Result<Self, ImageError> {
        let other_versions = Arc::new(OtherVersions::new(database.this.clone(), record));
        let source = |wait| BlobSource {
            blob: blob.clone(),
            other_versions: other_versions.clone(),
            wait,
        };
        let superblock = Superblock::read(&source(wait))?;
        // More inodes than the record has would run into the next package's numbers.
        if superblock.inode_count > record.inodes || superblock.len > blob.len() {
            let cause = "its image is larger than its record says";
            return Err(io::Error::from(Failure::new(ErrorKind::Damaged, cause)).into());
        }
        let tables = superblock.tables();
        blob.set_data_end(tables.start);
        if wait == Wait::Yes {
            blob.fetch_tables(tables.start);
        }
        let image = Image::open_with(source(wait), &database.image_cache)?;
        let profile = Metadata::parse(&record.metadata).prefetch;
        // A profile is fetched without a read that would start the search.
        if wait == Wait::Yes && !profile.is_empty() {
            other_versions.search_once(&blob);
        }
        Ok(Self {
            name: record.name.clone(),
            root: image.root()?.number,
            nonblocking_image: image.with_source(source(Wait::No)),
            blocking_image: image.with_source(source(Wait::Yes)),
            profile: profile
                .iter()
                .map(|&(start, len)| start..start.saturating_add(len))
                .collect(),
            profile_fetch: Once::new(),
            blob,
            other_versions,
        })
    }

    pub fn image(&self, wait: Wait) -> &Image {
        match wait {
            Wait::No => &self.nonblocking_image,
            Wait::Yes => &self.blocking_image,
        }
    }

    /// The bytes that [`Self::download`] and [`Self::verify`] report in all.
    pub fn len(&self) -> u64 {
        self.blob.len()
    }

    /// Whether the image's tables seem to be on disk or in memory.
    pub fn has_tables(&self) -> bool {
        self.blob
            .seems_present(&self.blocking_image.superblock().tables())
    }

    pub fn missing_bytes(&self) -> u64 {
        self.blob.missing_bytes()
    }

    /// How much of what is missing [`Self::download`] would copy from other versions on disk.
    pub fn reusable_bytes(&self) -> u64 {
        self.other_versions.search(&self.blob);
        self.blob.reusable_bytes()
    }

    /// The bytes that were copied from other versions since the package was opened.
    pub fn reused_bytes(&self) -> u64 {
        self.blob.reused_bytes()
    }

    /// Puts the whole package on disk, checked and durable. The caller holds it in the store.
    pub fn download(&self, report: Report<'_>) -> Result<Checked, Failure> {
        if self.missing_bytes() > 0 {
            self.other_versions.search(&self.blob);
        }
        self.blob
            .repair(true, report)
            .map_err(|error| Failure::from(error).about(&self.name))
    }

    /// Checks what is on disk, and fetches the damaged blocks again.
    pub fn verify(&self, report: Report<'_>) -> Result<Checked, Failure> {
        self.blob
            .repair(false, report)
            .map_err(|error| Failure::from(error).about(&self.name))
    }

    /// On the first call, starts to fetch the package's start-up profile.
    pub fn fetch_profile(&self) {
        if !self.profile.is_empty() {
            let fetch = || self.blob.fetch_in_background(self.profile.iter().cloned());
            self.profile_fetch.call_once(fetch);
        }
    }

    /// Tells the store which file a reader is about to wait for, so that it can predict the rest.
    pub fn note_waiting_for(&self, file: &Inode) {
        if let Ok(bytes) = self.blocking_image.data_extent(file) {
            self.blob.note_waiting_for_file(bytes);
        }
    }

    /// Tells the store that this file is being executed.
    pub fn note_program_start(&self, file: &Inode) {
        self.blob.note_program_start(file.size());
    }
}

impl Weigh for Package {
    /// Capped, since a package too heavy to be kept would be opened again for every read.
    fn weight(&self) -> usize {
        (2048 + self.blob.weight() + self.profile.weight()).min(1 << 20)
    }
}
