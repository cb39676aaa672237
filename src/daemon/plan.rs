//! Everything that a daemon is asked to do, fixed when it starts and given to each of its servers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde::{Deserialize, Serialize};

use super::program::LaunchSpec;
use crate::mounts::MountSpec;
use crate::settings::Settings;

/// A daemon's configuration. An older keeper sends it to newer servers, so its serialized names
/// must not change.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub settings: Settings,
    pub base: PathBuf,
    /// Databases come first.
    pub mounts: Vec<PlannedMount>,
    /// The address of the control port, if there is one.
    pub port: Option<SocketAddr>,
    pub load_unsigned: bool,
    #[serde(rename = "tenure")]
    pub run_mode: RunMode,
    /// The program that takes over after SIGUSR2.
    pub program: LaunchSpec,
    /// The flags that set the log's level.
    pub verbosity: Vec<String>,
    #[serde(default)]
    pub recording: Option<Recording>,
    /// Whether SIGTERM and SIGINT take effect only when no program uses the mounts.
    #[serde(default)]
    pub stops_after_its_users: bool,
}

/// For `apkg trace`: the reads of the package `name` are appended to `file`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recording {
    pub database: Option<String>,
    pub name: String,
    pub file: PathBuf,
}

/// How the server was started.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RunMode {
    /// By `apkg mount`.
    Background,
    /// By `apkg mount --foreground`. The daemon also logs to standard error.
    Foreground,
    /// By `apkg run`, for one command and without a keeper.
    #[serde(rename = "Command")]
    Private,
}

/// One mount of the plan: where it goes, and what it shows.
#[derive(Clone, Serialize, Deserialize)]
pub struct PlannedMount {
    #[serde(rename = "site")]
    pub spec: MountSpec,
    #[serde(rename = "shows")]
    pub content: MountContent,
}

/// What a mount shows.
#[derive(Clone, Serialize, Deserialize)]
pub enum MountContent {
    /// The packages of the database of this name.
    Database(String),
    /// The built-in view of this name.
    View(String),
    /// A view of this file.
    File(PathBuf),
}

impl Plan {
    pub fn specs(&self) -> Vec<&MountSpec> {
        self.mounts.iter().map(|mount| &mount.spec).collect()
    }

    /// The databases' mounts, or all if there is no database. When these have been unmounted, the
    /// daemon unmounts the others and exits.
    pub fn essential_specs(&self) -> Vec<&MountSpec> {
        let databases = self.mounts.iter();
        let databases =
            databases.filter(|mount| matches!(mount.content, MountContent::Database(_)));
        let specs: Vec<_> = databases.map(|mount| &mount.spec).collect();
        if specs.is_empty() {
            self.specs()
        } else {
            specs
        }
    }

    /// The command `apkg daemon ROLE`. `--data` locates the log, and identifies the process in `ps`.
    pub fn command(&self, launch: &LaunchSpec, role: &str) -> Command {
        let mut command = launch.command();
        command.args(["daemon", role, "--data"]);
        command.arg(&self.settings.data).args(&self.verbosity);
        command
    }
}
