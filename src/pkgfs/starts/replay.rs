//! Replays a record while its program starts, from what is on disk: nothing is downloaded.
//!
//! The kernel takes pages only for inodes that it knows, and has no way to be told of a name. So one
//! thread looks the recorded names up on the server's own mount, while others push the chunks.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::{AtFlags, Dir, Mode, OFlags};

use super::Start;
use super::record::{CHUNK_SIZE, Chunk, Name, Record};
use crate::pkgfs::files::{PackageFiles, root_of};
use crate::pkgfs::{Node, PackageTree};
use crate::sys;
use crate::tree::{Ino, Wait};

const MAX_THREADS: usize = 4;

/// Bounds the way up from a directory to its package's root, which a malformed image makes endless.
const MAX_DEPTH: usize = 64;

/// A path below the mount point, and whether to list it as well as look it up.
type Lookup = (PathBuf, bool);

/// How far the lookups have come.
#[derive(Default)]
struct LookupProgress {
    /// How many are done, and whether that is all.
    state: Mutex<(usize, bool)>,
    advanced: Condvar,
    is_cancelled: AtomicBool,
}

pub fn run(tree: &PackageTree, start: &Start, record: &Record, mount_point: PathBuf) {
    if record.chunk_count() == 0 {
        return;
    }
    let progress = LookupProgress::default();
    let threads = thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let push_chunks = || push_chunks(tree, start, record, &progress);
    thread::scope(|scope| {
        for _ in 1..threads {
            _ = thread::Builder::new()
                .name("replay".into())
                .spawn_scoped(scope, push_chunks);
        }
        let mut paths = DirectoryPaths::default();
        let lookups: Vec<_> = (record.names())
            .filter_map(|name| paths.lookup_for(tree, name))
            .collect();
        let progress = &progress;
        let look_up = move || {
            _ = look_up_all(&mount_point, &lookups, progress);
            progress.finish();
        };
        let builder = thread::Builder::new().name("lookups".into());
        if builder.spawn_scoped(scope, look_up).is_err() {
            progress.finish();
        }
        push_chunks();
    });
}

/// Pushes the record's next chunk into the page cache, until none is left or the program has ended.
fn push_chunks(tree: &PackageTree, start: &Start, record: &Record, lookups: &LookupProgress) {
    let Some(pages) = tree.pages.get() else {
        return;
    };
    let mut bytes = Vec::new();
    loop {
        if start.ends_within(Duration::ZERO) {
            return lookups.is_cancelled.store(true, Ordering::Relaxed);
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
            lookups.retry_after_each(|| pages.fill(ino, offset, &bytes));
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

/// Runs on a thread of its own, which gives up its descriptors first. If the server is killed while
/// this thread waits for it, the FUSE device must still close, or the mount would hang for ever.
fn look_up_all(
    mount_point: &Path,
    lookups: &[Lookup],
    progress: &LookupProgress,
) -> std::io::Result<()> {
    sys::drop_descriptors_in_thread()?;
    let mount = rustix::fs::open(mount_point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    for (path, is_listing) in lookups {
        if progress.is_cancelled.load(Ordering::Relaxed) {
            break;
        }
        // The kernel caches "no such name" too, so an error is as useful as an answer.
        if *is_listing {
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            if let Ok(listing) =
                rustix::fs::openat(&mount, path, flags, Mode::empty()).and_then(Dir::new)
            {
                listing.take_while(Result::is_ok).for_each(drop);
            }
        } else {
            _ = rustix::fs::statat(&mount, path, AtFlags::SYMLINK_NOFOLLOW);
        }
        progress.state.lock().0 += 1;
        progress.advanced.notify_all();
    }
    Ok(())
}

impl LookupProgress {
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

/// The paths of directories below the mount point, by inode.
#[derive(Default)]
struct DirectoryPaths(HashMap<Ino, Option<PathBuf>>);

impl DirectoryPaths {
    /// `None` unless the lookup stays in its directory and can be answered without the network.
    fn lookup_for(&mut self, tree: &PackageTree, (directory, name): &Name) -> Option<Lookup> {
        let files = files_of(tree, *directory)?;
        let path = self.path_of(&files, *directory, 0)?;
        match name.as_deref() {
            None => Some((path, true)),
            Some(name) if name == ".." || name.contains('/') => None,
            Some(name) => {
                let directory = files.inode(*directory).ok()?;
                files.image().lookup(&directory, name.as_bytes()).ok()?;
                Some((path.join(name), false))
            }
        }
    }

    fn path_of(&mut self, files: &PackageFiles, directory: Ino, depth: usize) -> Option<PathBuf> {
        if directory == root_of(files.first_inode) {
            return Some(files.name().as_str().into());
        }
        if !self.0.contains_key(&directory) && depth < MAX_DEPTH {
            let path = files.parent(directory).ok().and_then(|parent| {
                let number = files.inode(directory).ok()?.number;
                let name = files
                    .image()
                    .name_of(&files.inode(parent).ok()?, number)
                    .ok()??;
                Some(
                    self.path_of(files, parent, depth + 1)?
                        .join(OsStr::from_bytes(&name)),
                )
            });
            self.0.insert(directory, path);
        }
        self.0.get(&directory)?.clone()
    }
}
