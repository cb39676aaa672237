//! What a command can ask, and the answers. Both cross the control socket as JSON.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Environment, Info, Installed, Status, Updated};
use crate::catalog::Match;
use crate::install::{ChangeSummary, GcResult, HistoryEntry, VerifyResult};
use crate::name::FullName;
use crate::project::{LockRequest, LockedPackage, NewLock};
use crate::settings::Settings;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// For a command that must work in its own process, as the daemon would.
    Settings,
    Status,
    Update,
    Resolve(String),
    Which(String),
    Search(String),
    /// The names that begin so. Never fetches.
    Complete(String),
    Info(String),
    /// What it takes to run these packages' programs, or with none named, the installed ones'.
    Environment(Vec<String>),
    /// As `Environment`, for one platform's packages of a lock.
    LockedEnvironment(Vec<LockedPackage>),
    /// A project's new lock. The command writes it.
    Lock(LockRequest),
    List,
    History,
    Install {
        names: Vec<String>,
        dry_run: bool,
    },
    /// Puts one platform's packages of the lock at this path on disk.
    InstallLocked {
        lock: PathBuf,
        packages: Vec<LockedPackage>,
        dry_run: bool,
    },
    Remove(Vec<String>),
    Upgrade {
        names: Vec<String>,
        dry_run: bool,
    },
    Rollback(Option<u64>),
    Collect {
        keep: Option<usize>,
    },
    Verify(Vec<String>),
}

impl Request {
    /// Whether only the daemon's owner may ask. The rest fetch only what readers of the mount can
    /// use, and change nothing that is installed.
    pub fn is_for_owner(&self) -> bool {
        use Request::*;
        match self {
            Status | Resolve(_) | Which(_) | Search(_) | Complete(_) | Info(_) | Environment(_)
            | LockedEnvironment(_) | Lock(_) | List | History => false,
            Install { dry_run, .. } | InstallLocked { dry_run, .. } => !dry_run,
            // The mirrors' URLs can hold credentials.
            Settings => true,
            Update | Remove(_) | Upgrade { .. } | Rollback(_) | Collect { .. } | Verify(_) => true,
        }
    }

    /// Whether it can check for a new catalog to find a package.
    pub fn selects_packages(&self) -> bool {
        use Request::*;
        matches!(
            self,
            Resolve(_)
                | Info(_)
                | Environment(_)
                | LockedEnvironment(_)
                | Lock(_)
                | InstallLocked { .. }
                | Install { .. }
                | Verify(_)
        )
    }

    /// Whether asking twice comes to the same as asking once.
    pub fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Remove(_) | Self::Rollback(None))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Response {
    Settings(Settings),
    Status(Status),
    Updated(Updated),
    Names(Vec<FullName>),
    Matches(Vec<Match>),
    Words(Vec<String>),
    Info(Box<Info>),
    Environment(Environment),
    Locked(NewLock),
    Installed(Vec<Installed>),
    History {
        current: u64,
        steps: Vec<HistoryEntry>,
    },
    Changed(ChangeSummary),
    Collected(GcResult),
    Verdicts(Vec<VerifyResult>),
}
