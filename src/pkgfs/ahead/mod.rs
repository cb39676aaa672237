//! Read-ahead: other cores decompress what a reader is expected to ask for next.
//!
//! Three patterns are recognised: reading one file in order, reading one file after another, and
//! walking a tree. Each read starts a bounded amount of work, so the work stops when the reads do.
//! It uses only what the store already has, and never waits for the network.

mod scan;
mod stream;
mod walk;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use self::scan::Scans;
use self::stream::Streams;
use self::walk::Walks;
use super::files::PackageFiles;
use crate::format::squashfs::Inode;
use crate::pool::Pool;
use crate::tree::{Ino, PageCache};

const MAX_THREADS: usize = 4;
const MAX_QUEUED_JOBS: usize = 512;

pub struct ReadAhead {
    streams: Streams,
    scans: Arc<Scans>,
    walks: Arc<Walks>,
    /// One thread, which mostly waits for the server's own answers.
    walk_thread: Arc<Pool>,
    /// A job that this refuses is left undone: the reader then does that work itself.
    workers: Arc<Pool>,
}

impl ReadAhead {
    pub fn new() -> Self {
        let cores = thread::available_parallelism().map_or(1, |cores| cores.get());
        Self {
            streams: Streams::default(),
            scans: Arc::default(),
            walks: Arc::default(),
            walk_thread: Pool::new("walk", 1, 1),
            workers: Pool::new("ahead", cores.min(MAX_THREADS), MAX_QUEUED_JOBS),
        }
    }

    /// A listing of `directory` has begun, on the mount at `mount_point`.
    pub fn note_listing(&self, files: &PackageFiles, directory: Ino, mount_point: &Path) {
        if self.walks.note_listing(files.nonblocking(), directory) {
            let (walks, mount_point) = (self.walks.clone(), mount_point.to_owned());
            if self
                .walk_thread
                .run(move || walks.follow(&mount_point))
                .is_err()
            {
                self.walks.discard_listings();
            }
        }
    }

    /// The kernel is about to learn this inode, and can be given its pages from then on.
    pub fn note_listed(&self, ino: Ino) {
        self.scans.known.insert(ino);
    }

    pub fn note_forgotten(&self, ino: Ino) {
        self.scans.known.remove(ino);
    }

    pub fn note_read(
        &self,
        files: &PackageFiles,
        file: &Inode,
        read: Range<u64>,
        pages: &Arc<dyn PageCache>,
    ) {
        let batch = (read.start == 0)
            .then(|| self.scans.on_read(files.first_inode, file.number))
            .flatten();
        let ahead =
            self.streams
                .on_read(files.ino(file.number), read, file.size(), batch.is_some());
        if let Some((bytes, position)) = ahead {
            for piece in files
                .image()
                .pieces(file, bytes.start, bytes.end - bytes.start)
                .unwrap_or_default()
            {
                let (files, position) = (files.nonblocking(), position.clone());
                _ = self.workers.run(move || {
                    if piece.offset >= position.get() {
                        let _ = files.image().preload(&piece);
                    }
                });
            }
        }
        if let Some(batch) = batch {
            let (files, pages, scans) = (files.nonblocking(), pages.clone(), self.scans.clone());
            _ = self
                .workers
                .run(move || drop(scans.prepare(&batch, &files, &*pages)));
        }
    }
}
