//! Read-ahead: other cores decompress what a reader is expected to ask for next.
//!
//! Two patterns are recognised: reading one file sequentially, and reading one file after another.
//! Each read starts a bounded amount of work, so the work stops when the reads do. It uses only
//! what the store already has, and never waits for the network.

mod scan;
mod stream;

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use self::scan::Scans;
use self::stream::Streams;
use super::files::PackageFiles;
use crate::format::squashfs::Inode;
use crate::pool::Pool;
use crate::tree::{Ino, PageCache, Wait};

const MAX_THREADS: usize = 4;
const MAX_QUEUED_JOBS: usize = 512;

pub struct ReadAhead {
    streams: Streams,
    scans: Arc<Scans>,
    /// A job that this refuses is left undone: the reader then does that work itself.
    workers: Arc<Pool>,
}

impl ReadAhead {
    pub fn new() -> Self {
        let cores = thread::available_parallelism().map_or(1, |cores| cores.get());
        Self {
            streams: Streams::default(),
            scans: Arc::default(),
            workers: Pool::new("ahead", cores.min(MAX_THREADS), MAX_QUEUED_JOBS),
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
        let nonblocking = || PackageFiles {
            wait: Wait::No,
            ..files.clone()
        };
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
                let (files, position) = (nonblocking(), position.clone());
                _ = self.workers.run(move || {
                    if piece.offset >= position.get() {
                        let _ = files.image().preload(&piece);
                    }
                });
            }
        }
        if let Some(batch) = batch {
            let (files, pages, scans) = (nonblocking(), pages.clone(), self.scans.clone());
            _ = self
                .workers
                .run(move || drop(scans.prepare(&batch, &files, &*pages)));
        }
    }
}
