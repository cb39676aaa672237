//! Work done on other cores before a reader asks for it.
//!
//! Two patterns are followed: reading on in one file, and reading one file after another. Only
//! reads set work going, a bounded window at a time, so it stops when they do. It uses what the
//! store already has and never waits for the network.

mod scan;
mod stream;
mod workers;

use std::ops::Range;
use std::sync::Arc;

use self::scan::Scans;
use self::stream::Streams;
use self::workers::Workers;
use super::contents::Contents;
use crate::format::squashfs::Inode;
use crate::tree::{Ino, PageCache, Wait};

#[derive(Default)]
pub struct Ahead {
    streams: Streams,
    scans: Arc<Scans>,
    workers: Arc<Workers>,
}

impl Ahead {
    /// The kernel is about to learn this inode, and can be given its pages from then on.
    pub fn note_listed(&self, ino: Ino) {
        self.scans.known.insert(ino);
    }

    pub fn note_forgotten(&self, ino: Ino) {
        self.scans.known.remove(ino);
    }

    pub fn note_read(
        &self,
        contents: &Contents,
        file: &Inode,
        read: Range<u64>,
        pages: &Arc<dyn PageCache>,
    ) {
        let at_hand = || Contents {
            wait: Wait::No,
            ..contents.clone()
        };
        let sweep = (read.start == 0)
            .then(|| self.scans.follow(contents.first_inode, file.number))
            .flatten();
        let ahead = self.streams.follow(
            contents.ino(file.number),
            read,
            file.size(),
            sweep.is_some(),
        );
        if let Some((bytes, reached)) = ahead {
            for piece in contents
                .image()
                .pieces(file, bytes.start, bytes.end - bytes.start)
                .unwrap_or_default()
            {
                let (contents, reached) = (at_hand(), reached.clone());
                self.workers.offer(move || {
                    if piece.offset >= reached.get() {
                        let _ = contents.image().unpack(&piece);
                    }
                });
            }
        }
        if let Some(sweep) = sweep {
            let (contents, pages, scans) = (at_hand(), pages.clone(), self.scans.clone());
            self.workers
                .offer(move || drop(scans.prepare(&sweep, &contents, &*pages)));
        }
    }
}
