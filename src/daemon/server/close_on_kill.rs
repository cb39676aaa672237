//! Descriptors that close the moment the server is killed.
//!
//! A process's descriptors stay open until its last thread is gone, and a thread that pushes
//! pages to the kernel can be stuck until a successor answers a read. So the pipe that tells
//! the keeper of the server's exit, and the locks, are held by one idle thread that has a
//! descriptor table of its own.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::thread;

use crate::daemon::logfile::close_standard_error;
use crate::sys;

/// Keeps `descriptors` open until the process is killed or exits.
///
/// Call this early: the thread also gets a copy of every other descriptor that is open now.
pub fn hold(descriptors: Vec<OwnedFd>) -> io::Result<()> {
    let (done, copied) = mpsc::channel();
    thread::Builder::new()
        .name("close-on-kill".into())
        .spawn(move || {
            let own_table = sys::unshare_descriptor_table().is_ok();
            if own_table {
                _ = close_standard_error();
            }
            _ = done.send(own_table);
            loop {
                thread::park();
            }
        })?;
    // Where a seccomp filter forbids a second table, they close with the process.
    if copied.recv() != Ok(true) {
        std::mem::forget(descriptors);
    }
    Ok(())
}
