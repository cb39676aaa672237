//! What was installed and removed, and when. Entries remain after `gc` drops their generation.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::Result;

use super::history_entry::Action;
use super::state_dir::StateDir;
use crate::name::FullName;

/// The installation or removal of one package.
#[derive(Clone, Debug)]
pub struct Event {
    /// In Unix seconds.
    pub time: i64,
    pub generation: u64,
    /// [`Action::Install`] or [`Action::Remove`], whatever the command was.
    pub action: Action,
    pub name: FullName,
}

/// Reads a data directory's history. It needs no catalog and takes no lock.
pub struct History(StateDir);

impl History {
    pub fn new(data: &Path) -> Self {
        Self(StateDir::new(data))
    }

    /// Differs after any process has added events. Costs one system call.
    pub fn revision(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        // An unreadable state gets a revision of its own; `events` then reports the error.
        self.0.state_id().ok().hash(&mut hasher);
        hasher.finish()
    }

    /// Oldest first.
    pub fn events(&self) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for step in self.0.state()?.steps {
            for (action, changes) in [
                (Action::Remove, step.removed),
                (Action::Install, step.added),
            ] {
                events.extend(changes.into_iter().map(|change| Event {
                    time: step.time,
                    generation: step.generation,
                    action,
                    name: change.name,
                }));
            }
        }
        Ok(events)
    }
}
