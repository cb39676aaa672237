//! `gc`: drops old generations, and deletes the cached data that nothing needs.

use std::collections::HashSet;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Installer;
use super::progress::Reporter;
use crate::trust::Digest;

/// What `gc` removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GcResult {
    /// In bytes.
    pub freed: u64,
    pub dropped_generations: Vec<u64>,
}

impl Installer {
    /// The packages of every generation and installed project.
    pub fn kept_ids(&self) -> Result<HashSet<Digest>> {
        Ok(self.state_dir.package_ids()?.into_iter().collect())
    }

    /// Keeps the current generation and the `keep` newest, or all. `in_use` gives the retired
    /// packages that programs still read, which could not be fetched again.
    pub fn collect(
        &self,
        keep: Option<usize>,
        in_use: impl FnOnce() -> Result<HashSet<Digest>>,
        reporter: &mut Reporter<'_>,
    ) -> Result<GcResult> {
        let lock = self.state_dir.lock(reporter)?;
        let mut state = self.state_dir.state()?;
        let older = state
            .generations
            .iter()
            .rev()
            .skip(keep.unwrap_or(usize::MAX));
        let mut dropped: Vec<u64> = older
            .copied()
            .filter(|&number| number != state.current)
            .collect();
        dropped.reverse();
        let projects = state.projects.len();
        state.projects.retain(|project| project.exists());
        if !dropped.is_empty() || state.projects.len() < projects {
            state
                .generations
                .retain(|number| dropped.binary_search(number).is_err());
            self.commit(&lock, state)?;
        }
        self.state_dir
            .remove_unused(&lock, &self.state_dir.state()?)?;
        self.refresh()?;
        let in_use = in_use()?;
        // Blocks are deleted first, because on a full disk SQLite needs space to delete rows.
        let freed = self
            .store
            .collect(&in_use)
            .context("cannot empty the cache")?;
        for database in &self.databases {
            database.catalog.purge_retired(&in_use)?;
        }
        Ok(GcResult {
            freed,
            dropped_generations: dropped,
        })
    }
}
