//! Records what is read of one package, as a start-up profile for `pack --prefetch`.
//!
//! It needs a mount of its own, because reads that the page cache answers never reach the server.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::files::PackageFiles;
use crate::format::squashfs::Inode;
use crate::tree::{Ino, Result, TreeError, Wait};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#');

pub struct Trace {
    /// The package's first inode.
    package: Ino,
    out: File,
    /// Each file's escaped path, by inode number. Filled at the first read.
    paths: Mutex<HashMap<u32, String>>,
}

impl Trace {
    pub fn new(package: Ino, out: File) -> Self {
        Self {
            package,
            out,
            paths: Mutex::default(),
        }
    }

    /// Writes a line of offset, length and path before the read is answered.
    pub(super) fn record(
        &self,
        files: &PackageFiles,
        file: &Inode,
        read: Range<u64>,
    ) -> Result<()> {
        if files.first_inode != self.package {
            return Ok(());
        }
        // A read that is tried twice would be written twice.
        if files.wait == Wait::No {
            return Err(TreeError::WouldBlock);
        }
        let mut paths = self.paths.lock();
        if paths.is_empty() {
            let walk = files.with_package_name(files.image().walk())?.map(|step| {
                let (path, inode) = step?;
                Ok((
                    inode.number,
                    percent_encode(path.as_os_str().as_bytes(), ESCAPED).to_string(),
                ))
            });
            *paths = files.with_package_name(walk.collect())?;
        }
        let len = read.end.min(file.size()).saturating_sub(read.start);
        let Some(path) = paths.get(&file.number) else {
            return Ok(());
        };
        let written = (&self.out).write_all(format!("{} {len} {path}\n", read.start).as_bytes());
        written.map_err(|error| TreeError::Unavailable(format!("cannot write the trace: {error}")))
    }
}
