//! What was installed and removed, and when. It outlasts the generations that `gc` drops.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::Result;

use super::shelf::Shelf;
use super::step::Action;
use crate::name::FullName;

/// One package's coming or going.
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
pub struct History(Shelf);

impl History {
    pub fn new(data: &Path) -> Self {
        Self(Shelf::new(data))
    }

    /// Differs after any process has added events. Costs one system call.
    pub fn revision(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.0.stamp().hash(&mut hasher);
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
