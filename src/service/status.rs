//! The state of a data directory and its daemon, from what is stored: nothing is fetched.

use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::catalog::MirrorCheck;
use crate::database::Database;
use crate::name::Platform;
use crate::store::Usage;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub data: PathBuf,
    /// The process that answers the kernel.
    pub server_pid: Option<u32>,
    pub mounts: Vec<PathBuf>,
    pub databases: Vec<DatabaseStatus>,
    pub generation: u64,
    pub installed: usize,
    pub cache: Usage,
    /// The rest count from the start of the serving process.
    pub bytes_fetched: u64,
    pub hits: u64,
    pub misses: u64,
    pub hit_rate: Option<f64>,
    /// Whether fetching ahead is on. A daemon that does not know the setting leaves these out.
    #[serde(default)]
    pub fetch_ahead: bool,
    #[serde(default)]
    pub bytes_fetched_ahead: u64,
    #[serde(default)]
    pub bytes_fetched_ahead_used: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DatabaseStatus {
    pub name: String,
    pub channel: String,
    /// Says which channels the catalog has, if this is not among them.
    #[serde(default)]
    pub channel_warning: Option<String>,
    /// Without credentials.
    pub mirrors: Vec<String>,
    pub catalogs: Vec<CatalogStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CatalogStatus {
    pub platform: Platform,
    /// Absent if none is held, and empty if the repository has published nothing.
    pub version: Option<String>,
    pub packages: u64,
    /// Since it was published.
    pub age_seconds: Option<u64>,
    /// Since the repository last confirmed it.
    pub checked_seconds_ago: Option<u64>,
    pub last_error: Option<String>,
    /// What each mirror answered in the last check.
    #[serde(default)]
    pub mirrors: Vec<MirrorCheck>,
}

impl Service {
    pub(super) fn status(&self) -> Result<Status> {
        let (mounts, stats) = (self.mounts(), self.store.stats());
        let (generation, installed) = self.installer.current()?;
        let reads = stats.hits + stats.misses;
        Ok(Status {
            data: self.settings.data.clone(),
            server_pid: mounts.is_some().then(std::process::id),
            mounts: mounts.map(|mounts| mounts.all()).unwrap_or_default(),
            databases: self
                .databases
                .iter()
                .map(|database| of_database(database))
                .collect::<Result<_>>()?,
            generation,
            installed: installed.wanted.len(),
            cache: self.store.usage()?,
            bytes_fetched: self
                .databases
                .iter()
                .map(|database| database.remote.bytes_fetched())
                .sum(),
            fetch_ahead: self.settings.fetch_ahead,
            bytes_fetched_ahead: stats.bytes_fetched_ahead,
            bytes_fetched_ahead_used: stats.bytes_fetched_ahead_used,
            hits: stats.hits,
            misses: stats.misses,
            hit_rate: (reads > 0).then(|| stats.hits as f64 / reads as f64),
        })
    }
}

fn of_database(database: &Database) -> Result<DatabaseStatus> {
    let mut platforms = database.catalog.platforms()?;
    platforms.retain(|&platform| platform != Platform::host());
    platforms.insert(0, Platform::host());
    let since = |second: i64| Timestamp::now().as_second().saturating_sub(second).max(0) as u64;
    let mut catalogs = Vec::new();
    for platform in platforms {
        let (state, check) = (
            database.catalog.state(platform)?,
            database.catalog.last_check(platform),
        );
        let created = state.as_ref().and_then(|state| state.created());
        catalogs.push(CatalogStatus {
            platform,
            packages: state.as_ref().map_or(0, |state| state.packages),
            version: state.map(|state| state.version),
            age_seconds: created.map(|created| since(created.as_second())),
            checked_seconds_ago: check.succeeded.map(since),
            last_error: check.error,
            mirrors: check.mirrors,
        });
    }
    Ok(DatabaseStatus {
        name: database.settings.name.clone(),
        channel: database.settings.channel.clone(),
        channel_warning: (database.catalog).unknown_channel_warning(&database.settings.channel)?,
        mirrors: database.remote.mirrors(),
        catalogs,
    })
}
