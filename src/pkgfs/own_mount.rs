//! The server's lookups on its own mount.
//!
//! FUSE has no way to tell the kernel of a name, and the kernel takes pages only for inodes that it
//! knows. So work ahead of a reader looks the names up, as the reader would.

use std::ffi::OsString;
use std::io;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::thread;

use rustix::fs::{AtFlags, Mode, OFlags, RawDir};

use crate::sys;

/// Where the server can reach its own mount.
#[derive(Clone)]
pub enum MountPath {
    /// In its own mount namespace.
    Own(PathBuf),
    /// In the namespace of the programs that use the mount.
    OfPrograms(PathBuf),
}

impl MountPath {
    /// `pid` is a process that uses the mount.
    pub fn for_process(&self, pid: u32) -> PathBuf {
        match self {
            Self::Own(path) => path.clone(),
            Self::OfPrograms(path) => {
                let mut whole = OsString::from(format!("/proc/{pid}/root"));
                whole.push(path);
                whole.into()
            }
        }
    }
}

/// What to do with a path below the mount point.
pub enum Lookup {
    Stat(PathBuf),
    List(PathBuf),
}

/// Makes the lookups in order, and waits for them. `after_each` must use no descriptor.
///
/// They run on a new thread that gives up the server's descriptors. If the server is killed while
/// that thread waits for it, the FUSE device must still close, or the mount would hang for ever.
pub fn look_up(
    mount_point: &Path,
    lookups: &[Lookup],
    after_each: impl Fn() -> ControlFlow<()> + Send,
) {
    let run = move || -> io::Result<()> {
        sys::drop_descriptors_in_thread()?;
        let mount = rustix::fs::open(mount_point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        for lookup in lookups {
            match lookup {
                // The kernel caches "no such name" too, so an error is as useful as an answer.
                Lookup::Stat(path) => {
                    _ = rustix::fs::statat(&mount, path, AtFlags::SYMLINK_NOFOLLOW)
                }
                Lookup::List(path) => {
                    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                    if let Ok(directory) = rustix::fs::openat(&mount, path, flags, Mode::empty()) {
                        let mut entries = RawDir::new(directory, &mut buffer);
                        while let Some(Ok(_)) = entries.next() {}
                    }
                }
            }
            if after_each().is_break() {
                break;
            }
        }
        Ok(())
    };
    // After a failure, the reader makes these requests itself.
    thread::scope(|scope| {
        _ = thread::Builder::new()
            .name("lookups".into())
            .spawn_scoped(scope, run)
    });
}
