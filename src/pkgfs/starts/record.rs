//! What a program asked for when it last started, and the folder of such records.
//!
//! A record is only a hint. It names inodes, whose content never changes and is checked when it is
//! read, so a lost, stale or damaged record can cost time but never give a wrong byte.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::atomic::Draft;
use crate::tree::Ino;

/// Reads are recorded in pieces of this size, the usual size of a SquashFS block.
pub const CHUNK_SIZE: u64 = 128 << 10;

/// The most names, and the most chunks, in one record.
const MAX_STEPS: usize = 4096;
const MAX_RECORD_SIZE: u64 = 2 << 20;
const MAX_RECORDS: usize = 256;

/// What is replayed is never requested, so nothing shows whether the program still needs it. Each
/// start therefore leaves out one step in this many, and drops those that are not then requested.
const PROBE_PERIOD: usize = 16;

/// A file's inode, and the index of a chunk of it.
pub type Chunk = (Ino, u32);

/// A directory's inode, with the name that was looked up in it, or `None` if it was listed.
pub type Name = (Ino, Option<String>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// How many starts it has seen, which chooses the steps to leave out.
    starts: usize,
    /// Both in the order of first use.
    names: Vec<Name>,
    chunks: Vec<Chunk>,
}

/// The steps of one kind that were requested during a start, each with its place in the order and
/// the number of recorded steps that had been replayed by then.
pub struct Requested<T>(HashMap<T, (usize, usize)>);

impl<T> Default for Requested<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Clone + Eq + Hash> Requested<T> {
    pub fn insert(&mut self, step: T, replayed: usize) {
        let order = self.0.len();
        if order < MAX_STEPS {
            self.0.entry(step).or_insert((order, replayed));
        }
    }

    pub fn contains(&self, step: &T) -> bool {
        self.0.contains_key(step)
    }
}

impl Record {
    /// The names to replay.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        let names = self.names.iter().enumerate();
        names.filter_map(|(index, name)| (!self.is_probe(index)).then_some(name))
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    /// The chunk at this place in the order, if it is to be replayed.
    pub fn chunk(&self, index: usize) -> Option<Chunk> {
        self.chunks
            .get(index)
            .copied()
            .filter(|_| !self.is_probe(index))
    }

    /// The record for the next start.
    pub fn updated(&self, names: &Requested<Name>, chunks: &Requested<Chunk>) -> Self {
        Self {
            starts: self.starts.wrapping_add(1),
            names: self.merge(&self.names, names),
            chunks: self.merge(&self.chunks, chunks),
        }
    }

    fn is_probe(&self, index: usize) -> bool {
        index % PROBE_PERIOD == self.starts % PROBE_PERIOD && index > 0
    }

    /// Known steps keep their order. A new one goes where the replay was when it was requested.
    fn merge<T: Clone + Eq + Hash>(&self, recorded: &[T], requested: &Requested<T>) -> Vec<T> {
        let known: HashSet<&T> = recorded.iter().collect();
        let new = requested.0.iter().filter(|(step, _)| !known.contains(step));
        let new = new.map(|(step, &(order, replayed))| ((replayed, order), step));
        let kept = (recorded.iter().enumerate())
            .filter(|&(index, step)| !self.is_probe(index) || requested.contains(step))
            .map(|(index, step)| ((index, usize::MAX), step));
        let mut steps: Vec<_> = new.chain(kept).collect();
        steps.sort_unstable_by_key(|&(place, _)| place);
        let steps = steps.into_iter().take(MAX_STEPS);
        steps.map(|(_, step)| step.clone()).collect()
    }
}

/// One file for each program, named by its inode number.
pub struct RecordFolder(PathBuf);

impl RecordFolder {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// An empty record if there is none that can be read.
    pub fn load(&self, program: Ino) -> Record {
        let read = || {
            let mut json = Vec::new();
            let file = File::open(self.0.join(program.to_string())).ok()?;
            file.take(MAX_RECORD_SIZE).read_to_end(&mut json).ok()?;
            serde_json::from_slice(&json).ok()
        };
        let mut record: Record = read().unwrap_or_default();
        record.names.truncate(MAX_STEPS);
        record.chunks.truncate(MAX_STEPS);
        record
    }

    /// Replaces the program's record, and removes the oldest if there are too many.
    pub fn save(&self, program: Ino, record: &Record) -> io::Result<()> {
        // Not `create_dir_all`, which would bring back a data directory that was deleted.
        _ = fs::create_dir(&self.0);
        let draft = Draft::new(&self.0)?;
        draft.file().write_all(&serde_json::to_vec(record)?)?;
        draft.commit_unsynced(&self.0.join(program.to_string()))?;
        remove_oldest(&self.0)
    }
}

fn remove_oldest(folder: &Path) -> io::Result<()> {
    let mut files = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    let excess = files.len().saturating_sub(MAX_RECORDS);
    if excess > 0 {
        files.sort_by_cached_key(|file| file.metadata().and_then(|it| it.modified()).ok());
    }
    (files.iter().take(excess)).try_for_each(|file| fs::remove_file(file.path()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One start of a program that reads `needed`, of which it requests what is not replayed.
    fn start(record: &Record, needed: impl Iterator<Item = u32>) -> (Record, usize) {
        let replayed: Vec<_> = (0..record.chunk_count())
            .filter_map(|n| record.chunk(n))
            .collect();
        let mut requested = Requested::default();
        for chunk in needed
            .map(|n| (7, n))
            .filter(|chunk| !replayed.contains(chunk))
        {
            requested.insert(chunk, record.chunk_count());
        }
        (
            record.updated(&Requested::default(), &requested),
            requested.0.len(),
        )
    }

    #[test]
    fn what_a_program_goes_on_reading_stays_in_order() {
        let (mut record, _) = start(&Record::default(), (0..160).rev());
        for _ in 0..40 {
            let (next, requests) = start(&record, (0..160).rev());
            assert!(requests <= 10);
            record = next;
        }
        assert!(record.chunks.iter().map(|chunk| chunk.1).eq((0..160).rev()));
    }

    #[test]
    fn what_a_program_no_longer_reads_is_forgotten() {
        let (mut record, _) = start(&Record::default(), 0..1000);
        for _ in 0..100 {
            (record, _) = start(&record, 0..10);
        }
        assert!((10..20).contains(&record.chunk_count()), "{record:?}");
    }
}
