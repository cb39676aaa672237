//! An opened package: its record checked, and its image readable through the store.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Once};

use super::Database;
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::format::squashfs::{Image, ImageCache, ImageError, Inode, Source, Superblock};
use crate::memory::Weigh;
use crate::name::FullName;
use crate::store::{Blob, Checked, Origin, Report};
use crate::wait::Wait;

/// An image's tables are fetched whole up to this size, since any lookup needs several of them.
const WHOLE_TABLES: u64 = 1 << 20;

pub struct Package {
    pub name: FullName,
    /// The number of the image's root inode.
    pub root: u32,
    blob: Arc<Blob>,
    nonblocking_image: Image,
    blocking_image: Image,
    /// The ranges of the image that a start reads, if the publisher has recorded them.
    profile: Vec<Range<u64>>,
    profile_fetch: Once,
}

/// Lets the SquashFS reader read from the store.
struct BlobSource(Arc<Blob>, Wait);

impl Source for BlobSource {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer, self.1)
    }
}

impl Package {
    pub(super) fn open(record: &Record, database: &Database, wait: Wait) -> Result<Self, Failure> {
        let settings = &database.settings;
        let header = record
            .verify(&settings.package_keys)
            .map_err(|error| Failure::new(ErrorKind::Refused, error).about(&record.name))?;
        let origin = Origin::new(&settings.name, record, header, database.remote.clone());
        let opened = Blob::open(&database.store, origin, wait)
            .map_err(ImageError::from)
            .and_then(|blob| Self::from_blob(blob, record, &database.image_cache, wait));
        opened.map_err(|error| Failure::from(error).about(&record.name))
    }

    fn from_blob(
        blob: Arc<Blob>,
        record: &Record,
        cache: &Arc<ImageCache>,
        wait: Wait,
    ) -> Result<Self, ImageError> {
        let source = |wait| BlobSource(blob.clone(), wait);
        let superblock = Superblock::read(&source(wait))?;
        // More inodes than the record has would run into the next package's numbers.
        if superblock.inode_count > record.inodes || superblock.len > blob.len() {
            let cause = "its image is larger than its record says";
            return Err(io::Error::from(Failure::new(ErrorKind::Damaged, cause)).into());
        }
        let tables = superblock.tables();
        blob.set_data_end(tables.start);
        if wait == Wait::Yes {
            blob.fetch_now(tables.start.max(tables.end.saturating_sub(WHOLE_TABLES))..tables.end);
        }
        let image = Image::open_with(source(wait), cache)?;
        let profile = Metadata::parse(&record.metadata).prefetch;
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

    pub fn missing_bytes(&self) -> u64 {
        self.blob.missing_bytes()
    }

    /// Puts the whole package on disk, checked and durable. The caller holds it in the store.
    pub fn download(&self, report: Report<'_>) -> Result<Checked, Failure> {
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
