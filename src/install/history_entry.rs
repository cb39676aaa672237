//! What a command did to the installed set.

use serde::{Deserialize, Serialize};

use super::generation::{Generation, Key};
use crate::name::FullName;

/// The command that changed the installed set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Install,
    Remove,
    Upgrade,
    /// An update moved a name that installed packages use.
    Update,
    Rollback,
}

impl Action {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Install => "install",
            Self::Remove => "remove",
            Self::Upgrade => "upgrade",
            Self::Update => "update",
            Self::Rollback => "rollback",
        }
    }
}

/// One change of the current generation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryEntry {
    pub generation: u64,
    pub previous: u64,
    /// In Unix seconds.
    pub time: i64,
    pub action: Action,
    pub added: Vec<Change>,
    pub removed: Vec<Change>,
}

/// A package that was added or removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub database: String,
    pub name: FullName,
    /// The user did not ask for it: another package needs it.
    pub dependency: bool,
}

/// What `after` has that `before` lacks. A dependency that is now asked for counts.
pub fn additions(before: &Generation, after: &Generation) -> Vec<Change> {
    let is_new = |key: &Key, id| {
        before.member(key).is_none_or(|old| old.id != id)
            || after.is_wanted(key) && !before.is_wanted(key)
    };
    let mut changes: Vec<_> = (after.members())
        .filter(|(key, member)| is_new(key, member.id))
        .map(|(key, _)| Change {
            database: key.database.clone(),
            name: key.name.clone(),
            dependency: !after.is_wanted(key),
        })
        .collect();
    changes.sort_by_key(|change| change.dependency);
    changes
}
