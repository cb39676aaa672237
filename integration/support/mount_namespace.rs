//! Gives each test's thread a mount namespace of its own.
//!
//! Otherwise a namespace that one test makes would copy the mounts of all others, and their daemons
//! would stay to serve those copies.
#![allow(unsafe_code)]

use std::fs;

use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Does nothing in the main thread, in one that has or inherits such a namespace, and without root.
pub(super) fn enter_once() {
    let namespace = |task| fs::read_link(format!("/proc/{task}/ns/mnt")).unwrap();
    let is_main = rustix::thread::gettid() == rustix::process::getpid();
    if is_main || namespace("thread-self") != namespace("self") {
        return;
    }
    // SAFETY: only a new descriptor table is a danger, and none is asked for.
    if unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.is_ok() {
        let inward = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
        mount_change("/", inward).unwrap();
    }
}
