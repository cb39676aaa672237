//! Finds the other processes of this mount namespace. The kernel has no event for the last one's exit.

use std::os::fd::OwnedFd;
use std::{fs, io};

use rustix::process::{Pid, PidfdFlags, getpid, pidfd_open};

/// A pidfd of some other process in this mount namespace, if there is one.
pub fn find_another() -> io::Result<Option<OwnedFd>> {
    let namespace = fs::read_link("/proc/self/ns/mnt")?;
    // The numbers in a `/proc` of another PID namespace would mean other processes.
    if fs::read_link("/proc/self")?.as_os_str() != &*getpid().to_string() {
        return Ok(None);
    }
    Ok(fs::read_dir("/proc")?.flatten().find_map(|process| {
        let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
        let is_member = fs::read_link(process.path().join("ns/mnt")).ok()? == namespace;
        (is_member && pid != getpid()).then(|| pidfd_open(pid, PidfdFlags::empty()).ok())?
    }))
}
