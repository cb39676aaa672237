//! Giving a file the time that an archive records for it.

use std::io;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

/// Sets a symlink's own time, which the standard library cannot.
pub fn set(path: &Path, unix_seconds: u32) -> io::Result<()> {
    let time = Timespec {
        tv_sec: unix_seconds.into(),
        tv_nsec: 0,
    };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
