//! Everything that a daemon is asked to do, fixed when it starts and given to each of its servers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde::{Deserialize, Serialize};

use super::program::Launch;
use crate::mounts::Site;
use crate::settings::Settings;

#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub settings: Settings,
    pub base: PathBuf,
    /// Databases come first.
    pub mounts: Vec<Mount>,
    pub port: Option<SocketAddr>,
    pub load_unsigned: bool,
    pub tenure: Tenure,
    /// What SIGUSR2 starts.
    pub program: Launch,
    /// The flags that set the log's level.
    pub verbosity: Vec<String>,
    #[serde(default)]
    pub recording: Option<Recording>,
}

/// For `apkg trace`: the reads of the package `name` are appended to `file`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recording {
    pub database: Option<String>,
    pub name: String,
    pub file: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tenure {
    Background,
    /// The daemon keeps its standard error.
    Foreground,
    /// No daemon: a server without a keeper, for as long as one `apkg run` lasts.
    Command,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Mount {
    pub site: Site,
    pub shows: Shows,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Shows {
    Database(String),
    /// The built-in view of this name.
    View(String),
    File(PathBuf),
}

impl Plan {
    pub fn sites(&self) -> Vec<&Site> {
        self.mounts.iter().map(|mount| &mount.site).collect()
    }

    /// The sites that the daemon is there for: when they are gone, it takes the others away too.
    pub fn main_sites(&self) -> Vec<&Site> {
        let databases = self.mounts.iter();
        let databases = databases.filter(|mount| matches!(mount.shows, Shows::Database(_)));
        let sites: Vec<_> = databases.map(|mount| &mount.site).collect();
        if sites.is_empty() {
            self.sites()
        } else {
            sites
        }
    }

    /// Runs `apkg daemon ROLE`. The data directory is there for the log, and for `ps` to show.
    pub fn command(&self, launch: &Launch, role: &str) -> Command {
        let mut command = launch.command();
        command.args(["daemon", role, "--data"]);
        command.arg(&self.settings.data).args(&self.verbosity);
        command
    }
}
