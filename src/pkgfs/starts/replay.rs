//! Replays a record while its program starts, from what is on disk: nothing is downloaded.
//!
//! One thread looks the recorded names up on the server's own mount, while others push the chunks.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Start;
use super::record::{CHUNK_SIZE, Chunk, Record};
use crate::pkgfs::files::PackageFiles;
use crate::pkgfs::own_mount::{self, Lookup};
use crate::pkgfs::{Node, PackageTree};
use crate::tree::{Ino, Wait};

const MAX_THREADS: usize = 4;

/// How far the lookups have come.
#[derive(Default)]
struct LookupProgress {
    /// How many are done, and whether that is all.
    state: Mutex<(usize, bool)>,
    advanced: Condvar,
    is_cancelled: AtomicBool,
}

pub fn run(tree: &PackageTree, start: &Start, record: &Record) {
    if record.chunk_count() == 0 {
        return;
    }
    let progress = LookupProgress::default();
    let threads = thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let push_chunks = || push_chunks(tree, start, record, &progress);
    let look_up = || {
        let mount_point = tree.mount_path.for_process(start.pid);
        own_mount::look_up(&mount_point, &lookups(tree, record), || progress.advance());
        progress.finish();
    };
    thread::scope(|scope| {
        let builder = || thread::Builder::new().name("replay".into());
        if builder().spawn_scoped(scope, look_up).is_err() {
            progress.finish();
        }
        for _ in 1..threads {
            _ = builder().spawn_scoped(scope, push_chunks);
        }
        push_chunks();
        // The lookups keep the mount busy, so they end with the program.
        progress.retry_after_each(|| start.ends_within(Duration::ZERO));
        progress.is_cancelled.store(true, Ordering::Relaxed);
    });
}

/// The record's names, but for those that leave their directory or would need the network.
fn lookups(tree: &PackageTree, record: &Record) -> Vec<Lookup> {
    let mut paths = HashMap::new();
    let lookup = |(directory, name): &(Ino, Option<String>)| {
        let path = paths.entry(*directory).or_insert_with(|| {
            files_of(tree, *directory)
                .filter(PackageFiles::has_tables)?
                .path_of(*directory)
        });
        match name.as_deref() {
            None => Some(Lookup::List(path.clone()?)),
            Some(name) if name == ".." || name.contains('/') => None,
            Some(name) => Some(Lookup::Stat(path.as_ref()?.join(name))),
        }
    };
    record.names().filter_map(lookup).collect()
}

/// Pushes the record's next chunk into the page cache, until none is left or the program has ended.
fn push_chunks(tree: &PackageTree, start: &Start, record: &Record, lookups: &LookupProgress) {
    let Some(pages) = tree.pages.get() else {
        return;
    };
    let mut bytes = Vec::new();
    loop {
        if start.ends_within(Duration::ZERO) {
            return;
        }
        let index = start.next_chunk.fetch_add(1, Ordering::Relaxed);
        if index >= record.chunk_count() {
            return;
        }
        let chunk = record
            .chunk(index)
            .filter(|chunk| !start.chunks.lock().contains(chunk));
        if let Some(chunk @ (ino, number)) = chunk
            && read_chunk(tree, chunk, &mut bytes).is_some()
        {
            let offset = u64::from(number) * CHUNK_SIZE;
            lookups.retry_after_each(|| {
                pages.fill(ino, offset, &bytes) || start.ends_within(Duration::ZERO)
            });
        }
    }
}

fn files_of(tree: &PackageTree, ino: Ino) -> Option<PackageFiles> {
    match tree.node(ino, Wait::No) {
        Ok(Node::Inside(files)) => Some(files),
        _ => None,
    }
}

/// `None` if the chunk is not on disk, or lies past its file's end.
fn read_chunk(tree: &PackageTree, (ino, number): Chunk, bytes: &mut Vec<u8>) -> Option<()> {
    let (files, offset) = (files_of(tree, ino)?, u64::from(number) * CHUNK_SIZE);
    bytes.clear();
    let file = files.inode(ino).ok()?;
    files
        .image()
        .read(&file, offset, CHUNK_SIZE as usize, bytes)
        .ok()?;
    (!bytes.is_empty()).then_some(())
}

impl LookupProgress {
    fn advance(&self) -> ControlFlow<()> {
        self.state.lock().0 += 1;
        self.advanced.notify_all();
        match self.is_cancelled.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    fn finish(&self) {
        self.state.lock().1 = true;
        self.advanced.notify_all();
    }

    /// Calls `attempt` again after each further lookup, until it succeeds or none is left.
    fn retry_after_each(&self, attempt: impl Fn() -> bool) {
        loop {
            let before @ (_, is_finished) = *self.state.lock();
            if attempt() || is_finished {
                return;
            }
            (self.advanced).wait_while(&mut self.state.lock(), |now| *now == before);
        }
    }
}
