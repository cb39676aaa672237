//! One database of a repository: its catalog, its mirrors, and the packages opened from it.

mod coalesce;
mod other_versions;
mod package;

use std::path::PathBuf;
use std::sync::{Arc, Weak};

pub use other_versions::OtherVersions;
pub use package::Package;

use self::coalesce::Coalesce;
use crate::catalog::{Catalog, CatalogError, Resolved};
use crate::error::{ErrorKind, Failure};
use crate::format::apdb::Record;
use crate::format::metadata::Metadata;
use crate::format::squashfs::ImageCache;
use crate::memory::Cache;
use crate::name::Platform;
use crate::remote::Remote;
use crate::settings::{DatabaseSettings, Settings};
use crate::store::{Origin, Store};
use crate::trust::Digest;
use crate::wait::Wait;

/// Bytes of memory for open packages, mostly their hash tables. One that is evicted reopens from disk.
const OPEN_PACKAGES_BUDGET: u64 = 8 << 20;

/// A catalog, the mirrors that it comes from, and the packages that are open.
pub struct Database {
    pub settings: DatabaseSettings,
    pub catalog: Catalog,
    pub remote: Arc<Remote>,
    /// The names of the databases that are configured beside this one.
    pub others: Vec<String>,
    /// Where the catalog and what is derived from it are kept.
    pub directory: PathBuf,
    /// For its packages, which look for their other versions here.
    this: Weak<Self>,
    store: Arc<Store>,
    pub image_cache: Arc<ImageCache>,
    packages: Cache<Digest, Arc<Package>>,
    opening: Coalesce<Digest, Result<Arc<Package>, Failure>>,
    fetching: Coalesce<Platform, Result<(), Failure>>,
}

impl Database {
    /// Opens what is stored, and fetches nothing.
    pub fn open(
        all: &Settings,
        settings: &DatabaseSettings,
        store: &Arc<Store>,
        image_cache: &Arc<ImageCache>,
    ) -> Result<Arc<Self>, Failure> {
        let remote = Remote::new(&settings.mirrors, all.timeout)?;
        let directory = all.data.join("db").join(&settings.name);
        let names = all.databases.iter().map(|other| other.name.clone());
        let catalog = Catalog::open(&directory, &settings.name, &settings.database_keys)?;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            others: names.filter(|name| *name != settings.name).collect(),
            catalog,
            settings: settings.clone(),
            remote: Arc::new(remote),
            directory,
            store: store.clone(),
            image_cache: image_cache.clone(),
            packages: Cache::new(OPEN_PACKAGES_BUDGET),
            opening: Coalesce::default(),
            fetching: Coalesce::default(),
        }))
    }

    /// Fetches a platform's catalog if none is stored. [`ErrorKind::NotFound`] if none is published.
    pub fn ensure(&self, platform: Platform, wait: Wait) -> Result<(), Failure> {
        if self.catalog.state(platform)?.is_some() {
            return Ok(());
        }
        if wait == Wait::No {
            return Err(Failure::new(
                ErrorKind::WouldBlock,
                "the answer needs the network",
            ));
        }
        self.fetching.run(platform, || {
            self.catalog.update(platform, &self.remote)?;
            Ok(())
        })
    }

    /// What a name stands for on this database's channel.
    pub fn resolve(&self, name: &str, wait: Wait) -> Result<Option<Resolved>, Failure> {
        let stored = || match self.catalog.resolve(name, &self.settings.channel) {
            Err(CatalogError::Rebuilt(_)) => self.catalog.resolve(name, &self.settings.channel),
            result => result,
        };
        // Installed packages resolve with no catalog at all, so that is fetched only for a miss.
        match (stored()?, Catalog::platform_of(name)) {
            (None, Some(platform)) if self.catalog.state(platform)?.is_none() => {
                match self.ensure(platform, wait) {
                    Err(failure)
                        if failure.kind == ErrorKind::NotFound && platform != Platform::host() =>
                    {
                        Ok(None)
                    }
                    fetched => fetched.and_then(|()| Ok(stored()?)),
                }
            }
            (found, _) => Ok(found),
        }
    }

    /// The package, if it is open. The hot path of every read.
    pub fn opened(&self, id: &Digest) -> Option<Arc<Package>> {
        self.packages.get(id)
    }

    /// Checks a record's signature, and says where its bytes come from.
    fn origin(&self, record: &Record) -> Result<Origin, Failure> {
        let header = record.verify(&self.settings.package_keys);
        let header =
            header.map_err(|error| Failure::new(ErrorKind::Refused, error).about(&record.name))?;
        let (name, metadata) = (&self.settings.name, Metadata::parse(&record.metadata));
        Ok(Origin::new(
            name,
            record,
            header,
            &metadata,
            self.remote.clone(),
        ))
    }

    pub fn package(&self, record: &Record, wait: Wait) -> Result<Arc<Package>, Failure> {
        let open = || {
            if let Some(package) = self.opened(&record.id) {
                return Ok(package);
            }
            let package = Arc::new(Package::open(record, self, wait)?);
            self.packages.insert(record.id, package.clone());
            Ok(package)
        };
        match wait {
            Wait::No => open(),
            Wait::Yes => self.opening.run(record.id, open),
        }
    }
}
