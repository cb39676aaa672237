//! Follows references from package to package until no new one is found.

mod examine;
mod providers;

use std::collections::{BTreeMap, HashMap, VecDeque};

use anyhow::Result;

use super::Installer;
use super::generation::{Edge, Generation, Key};
use super::progress::Reporter;
use crate::format::apdb::Record;
use crate::name::Platform;
use crate::references::ListedPaths;
use crate::store::Hold;
use crate::trust::Digest;
use providers::MergedCache;

/// How names are resolved to packages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// As on the mount, where a prefix that an installed package uses keeps its target.
    Mounted,
    /// As the repository's catalog has them now.
    Offered,
}

/// A growing set of packages that is closed under their references once [`Self::complete`] returns.
pub struct Closure<'a, 'r> {
    installer: &'a Installer,
    reporter: &'a mut Reporter<'r>,
    mode: Mode,
    pub generation: Generation,
    /// The packages that were processed, in the order in which they were found.
    pub records: Vec<(Key, Record)>,
    queue: VecDeque<(Key, Record)>,
    added: BTreeMap<Key, Record>,
    names: HashMap<(String, String), Option<(Key, Record)>>,
    merged_caches: HashMap<(String, Platform), MergedCache>,
    listed_paths: HashMap<Digest, ListedPaths>,
    /// Whether to open packages only to report files that they lack. On by default.
    pub checks_paths: bool,
    /// Present if packages are to be downloaded whole.
    pub(super) holds: Option<Vec<Hold>>,
    /// The generation before an upgrade. A name keeps its target from there if its new target lacks
    /// a file that is needed.
    pub(super) earlier: Option<&'a Generation>,
    /// The names that keep their earlier target, by database, each with the missing file.
    pub(super) held_back: BTreeMap<(String, String), String>,
    /// What was absent from the disk of each package before its download.
    pub(super) absent_bytes: HashMap<Digest, u64>,
    /// How much of that was copied from other versions.
    pub(super) reused_bytes: HashMap<Digest, u64>,
}

impl<'a, 'r> Closure<'a, 'r> {
    /// The members of `known` are not examined again.
    pub fn new(
        installer: &'a Installer,
        known: Generation,
        mode: Mode,
        reporter: &'a mut Reporter<'r>,
    ) -> Self {
        Self {
            installer,
            reporter,
            mode,
            generation: known,
            records: Vec::new(),
            queue: VecDeque::new(),
            added: BTreeMap::new(),
            names: HashMap::new(),
            merged_caches: HashMap::new(),
            listed_paths: HashMap::new(),
            checks_paths: true,
            holds: None,
            earlier: None,
            held_back: BTreeMap::new(),
            absent_bytes: HashMap::new(),
            reused_bytes: HashMap::new(),
        }
    }

    pub fn add(&mut self, database: &str, record: Record) -> Key {
        let key = Key {
            database: database.to_owned(),
            name: record.name.clone(),
        };
        if !self.added.contains_key(&key) {
            self.added.insert(key.clone(), record.clone());
            self.queue.push_back((key.clone(), record));
        }
        key
    }

    /// Stops early, with `false`, when it holds a name back: the caller then starts anew.
    pub fn complete(&mut self) -> Result<bool> {
        let held_back = self.held_back.len();
        while self.held_back.len() == held_back && self.step()? {}
        Ok(self.held_back.len() == held_back)
    }

    /// Processes the next package, if there is one, and queues those that it needs.
    pub fn step(&mut self) -> Result<bool> {
        let Some((key, record)) = self.queue.pop_front() else {
            return Ok(false);
        };
        self.fetch(&key, &record)?;
        if self
            .generation
            .member(&key)
            .is_none_or(|known| known.id != record.id)
        {
            let member = self.examine(&key, &record)?;
            self.generation.insert(member);
        }
        let edges = self
            .generation
            .member(&key)
            .map(|member| member.uses.clone());
        for Edge { target, .. } in edges.unwrap_or_default() {
            if let (false, Some(known)) = (
                self.added.contains_key(&target),
                self.generation.member(&target),
            ) {
                let record = self.installer.record(&target, &known.id)?;
                self.add(&target.database, record);
            }
        }
        self.records.push((key, record));
        Ok(true)
    }

    fn fetch(&mut self, key: &Key, record: &Record) -> Result<()> {
        let Some(holds) = &mut self.holds else {
            return Ok(());
        };
        holds.push(self.installer.store.hold(record.id));
        let package = self.installer.open(key, record)?;
        let absent = package.missing_bytes();
        self.absent_bytes.insert(record.id, absent);
        // An upgrade or update does not check again what was installed earlier.
        if self.earlier.is_none()
            || absent > 0
            || self.installer.state_dir.package(&record.id).is_err()
        {
            let reused_before = package.reused_bytes();
            package.download(&mut self.reporter.counting(key.name.as_str(), package.len()))?;
            self.reused_bytes
                .insert(record.id, package.reused_bytes() - reused_before);
        }
        Ok(())
    }
}
