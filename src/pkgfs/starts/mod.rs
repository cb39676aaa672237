//! Starts that learn: records what a program asks for as it starts, and on a later mount puts that
//! into the kernel's caches ahead of it.
//!
//! A start begins when the kernel reads a program in order to execute it, which it does once for
//! each mount. It ends with that process. Most of a start's time is otherwise spent on one request
//! after another, while other cores are idle.

mod record;
mod replay;

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use self::record::{CHUNK_SIZE, Chunk, Name, RecordFolder, Requested};
use super::PackageTree;
use crate::pool::Pool;
use crate::tree::Ino;

/// Programs that start while this many others are starting are neither recorded nor replayed.
const MAX_STARTS: usize = 8;

/// What a program reads after this long is no part of its start.
const MAX_DURATION: Duration = Duration::from_secs(20);
/// The same for a process in a PID namespace that the server cannot see into.
const MAX_UNWATCHED_DURATION: Duration = Duration::from_secs(2);

/// The programs that are starting on one mount.
pub struct Starts {
    tree: Weak<PackageTree>,
    records: RecordFolder,
    /// The latest last.
    running: Mutex<Vec<Arc<Start>>>,
    threads: Arc<Pool>,
}

/// One start of one program.
struct Start {
    program: Ino,
    /// The first inode of the program's package.
    package: Ino,
    pid: u32,
    /// Becomes readable when the process ends.
    pidfd: Option<OwnedFd>,
    /// The index in the record of the next chunk to replay.
    next_chunk: AtomicUsize,
    names: Mutex<Requested<Name>>,
    chunks: Mutex<Requested<Chunk>>,
}

impl Starts {
    pub fn new(tree: Weak<PackageTree>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            tree,
            records: RecordFolder::new(folder),
            running: Mutex::default(),
            threads: Pool::new("start", MAX_STARTS, 0),
        })
    }

    /// Process `pid` is executing `program`, of the package whose first inode is `package`.
    pub fn begin(self: &Arc<Self>, package: Ino, program: Ino, pid: u32) {
        let mut running = self.running.lock();
        if running.iter().any(|start| start.program == program) {
            return;
        }
        let process = Pid::from_raw(pid.cast_signed().max(0));
        let start = Arc::new(Start {
            program,
            package,
            pid,
            pidfd: process.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok()),
            next_chunk: AtomicUsize::new(0),
            names: Mutex::default(),
            chunks: Mutex::default(),
        });
        let (starts, shared) = (self.clone(), start.clone());
        if self.threads.run(move || starts.follow(&shared)).is_ok() {
            running.push(start);
        }
    }

    /// Notes that `name` was looked up in a directory of `package`, or without one that it was listed.
    pub fn note_name(&self, package: Ino, directory: Ino, name: Option<&[u8]>) {
        if let Some(start) = self.start_for(package)
            && let Ok(name) = name.map(str::from_utf8).transpose()
        {
            (start.names.lock()).insert((directory, name.map(str::to_owned)), usize::MAX);
        }
    }

    pub fn note_read(&self, package: Ino, file: Ino, bytes: Range<u64>) {
        if let Some(start) = self.start_for(package) {
            let (mut chunks, replayed) = (
                start.chunks.lock(),
                start.next_chunk.load(Ordering::Relaxed),
            );
            for index in bytes.start / CHUNK_SIZE..bytes.end.div_ceil(CHUNK_SIZE) {
                chunks.insert((file, index as u32), replayed);
            }
        }
    }

    /// The start that a request belongs to: the latest in the same package, or else the latest.
    fn start_for(&self, package: Ino) -> Option<Arc<Start>> {
        let running = self.running.lock();
        let same = running.iter().rfind(|start| start.package == package);
        same.or(running.last()).cloned()
    }

    /// Replays the program's record, waits for the start to end, and saves the new record.
    fn follow(&self, start: &Arc<Start>) {
        let record = self.records.load(start.program);
        if let Some(tree) = self.tree.upgrade() {
            replay::run(&tree, start, &record);
        }
        match start.pidfd {
            Some(_) => _ = start.ends_within(MAX_DURATION),
            None => std::thread::sleep(MAX_UNWATCHED_DURATION),
        }
        (self.running.lock()).retain(|other| !Arc::ptr_eq(other, start));
        let record = record.updated(&start.names.lock(), &start.chunks.lock());
        if let Err(error) = self.records.save(start.program, &record) {
            log::debug!("cannot save the record of a start: {error}");
        }
    }
}

impl Start {
    /// Whether the process has ended, or does so within this time.
    fn ends_within(&self, time: Duration) -> bool {
        let timeout = Timespec::try_from(time).unwrap_or_default();
        self.pidfd.as_ref().is_some_and(|pidfd| {
            let mut watched = [PollFd::new(pidfd, PollFlags::IN)];
            retry_on_intr(|| poll(&mut watched, Some(&timeout))) != Ok(0)
        })
    }
}
