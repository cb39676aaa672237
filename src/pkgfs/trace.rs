//! Records what is read of one package, as a start-up profile for `pack --prefetch`.

use std::collections::HashMap;
use std::fmt::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::contents::Contents;
use crate::format::squashfs::Body;
use crate::tree::{Ino, PageCache, Result};

/// Far more than the start of any program.
const MAX_READS: usize = 1 << 18;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#');

type Reads = Mutex<Vec<(u32, Range<u64>)>>;

/// The recordings under way, each with its package's first inode.
#[derive(Default)]
pub struct Traces(RwLock<Vec<(Ino, Weak<Reads>)>>);

/// Records until it is dropped.
pub struct Trace {
    contents: Contents,
    reads: Arc<Reads>,
}

impl Traces {
    pub fn start(&self, contents: Contents, pages: &dyn PageCache) -> Result<Trace> {
        let reads = Arc::default();
        let mut traces = self.0.write();
        traces.retain(|(_, reads)| reads.strong_count() > 0);
        traces.push((contents.first_inode, Arc::downgrade(&reads)));
        drop(traces);
        // What the kernel has cached would be read without a word to us.
        for step in contents.named(contents.image().walk())? {
            let (_, inode) = contents.named(step)?;
            if matches!(inode.body, Body::File(_)) {
                pages.empty(contents.ino(inode.number));
            }
        }
        Ok(Trace { contents, reads })
    }

    /// Tells whether the package is being traced.
    pub fn note(&self, package: Ino, file: u32, bytes: &Range<u64>) -> bool {
        let traces = self.0.read();
        let recording = traces.iter().filter(|(traced, _)| *traced == package);
        let mut is_traced = false;
        for reads in recording.filter_map(|(_, reads)| reads.upgrade()) {
            is_traced = true;
            let mut reads = reads.lock();
            let has_room = reads.len() < MAX_READS;
            match reads.last_mut() {
                Some((last, earlier)) if *last == file && earlier.end == bytes.start => {
                    earlier.end = bytes.end
                }
                _ if has_room => reads.push((file, bytes.clone())),
                _ => {}
            }
        }
        is_traced
    }
}

impl Trace {
    /// One line for each read, in order: offset, length and path.
    pub fn profile(&self) -> Result<String> {
        let (contents, reads) = (&self.contents, self.reads.lock().clone());
        let mut files: HashMap<_, _> = reads.iter().map(|&(number, _)| (number, None)).collect();
        for step in contents.named(contents.image().walk())? {
            let (path, inode) = contents.named(step)?;
            if let Some(unnamed @ None) = files.get_mut(&inode.number) {
                *unnamed = Some((path, inode.size()));
            }
        }
        let mut profile = format!(
            "# What a run read of {}: offset, length, path\n",
            contents.name()
        );
        for (number, bytes) in reads {
            if let Some(Some((path, size))) = files.get(&number) {
                let len = bytes.end.min(*size).saturating_sub(bytes.start);
                let path = percent_encode(path.as_os_str().as_bytes(), ESCAPED);
                let _ = writeln!(profile, "{} {len} {path}", bytes.start);
            }
        }
        Ok(profile)
    }
}
