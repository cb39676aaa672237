//! `upgrade --dry-run`. It needs the newest catalogs, but importing them would move prefixes on the
//! mount, so it works on temporary copies.

use std::sync::Arc;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::Service;
use crate::database::Database;
use crate::install::Installer;
use crate::settings::Settings;

impl Service {
    /// A service with the same cache and installed set, no mounts, and copies of the catalogs.
    /// The copies last as long as the returned directory.
    pub(super) fn with_copied_catalogs(&self) -> Result<(Self, TempDir)> {
        let directory = tempfile::tempdir().context("cannot make a temporary directory")?;
        let temporary = Settings {
            data: directory.path().to_owned(),
            ..self.settings.clone()
        };
        let (mut databases, image_cache) = (Vec::new(), Arc::default());
        for database in &self.databases {
            let settings = &database.settings;
            (database.catalog).copy_to(&temporary.data.join("db").join(&settings.name))?;
            databases.push(Database::open(
                &temporary,
                settings,
                &self.store,
                &image_cache,
            )?);
        }
        let service = Self {
            installer: Installer::new(&self.settings.data, &databases, &self.store),
            settings: self.settings.clone(),
            store: self.store.clone(),
            databases,
            environments: Default::default(),
            mounts: Default::default(),
        };
        Ok((service, directory))
    }
}
