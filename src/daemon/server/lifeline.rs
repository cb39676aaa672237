//! Descriptors that close the moment the server is killed.
//!
//! A process's descriptors stay open until its last thread is gone, and a thread that pushes
//! pages to the kernel can be stuck until a successor answers a read. So the keeper's lifeline and
//! the locks are held by one idle thread with a descriptor table of its own.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::thread;

use crate::daemon::logfile::let_go_of_standard_error;
use crate::sys;

/// Call this early: whatever else is open now stays open as long as the process lives.
pub fn hold(descriptors: Vec<OwnedFd>) -> io::Result<()> {
    let (done, copied) = mpsc::channel();
    thread::Builder::new()
        .name("lifeline".into())
        .spawn(move || {
            let own_table = sys::keep_descriptors_in_thread().is_ok();
            if own_table {
                _ = let_go_of_standard_error();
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
