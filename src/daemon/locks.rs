//! The locks of a data directory. The kernel releases them when their holders exit.

use std::fs::{self, File, TryLockError};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::error::WithHint;

/// Shared by each `run` of a project for as long as its command relies on a temporary mount.
pub const RUNS_LOCK: &str = "runs.lock";

/// Such a command needs the mounts even while it has no file of theirs open.
pub fn is_run_under_way(data: &Path) -> bool {
    File::open(data.join(RUNS_LOCK))
        .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}

/// Held by the directory's one daemon, until it exits or its mounts have been detached.
pub struct DaemonLock(File);

impl DaemonLock {
    /// `None` if another daemon still holds the lock after `timeout`.
    pub fn take(data: &Path, timeout: Duration) -> Result<Option<Self>> {
        let file = open_lock_file(data, "daemon.lock")?;
        match file.try_lock() {
            Ok(()) => return Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) if timeout.is_zero() => return Ok(None),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock"),
        }
        let (locked, result) = mpsc::channel();
        thread::Builder::new().spawn(move || locked.send(file.lock().map(|()| Self(file))))?;
        Ok(result.recv_timeout(timeout).ok().transpose()?)
    }

    /// Unlocks it, also for the servers that hold a copy of the descriptor.
    pub fn release(self) {
        _ = self.0.unlock();
    }
}

/// Shared by all processes that serve the directory's packages to a kernel: the daemon, an earlier
/// one whose detached mounts are still in use, and `apkg run` without a daemon.
pub struct ServingLock {
    file: File,
    /// No other process held the lock when it was taken.
    pub was_free: bool,
}

impl ServingLock {
    pub fn take(data: &Path) -> Result<Self> {
        let file = open_lock_file(data, "serving.lock")?;
        let was_free = file.try_lock().is_ok();
        file.lock_shared().context("cannot lock")?;
        Ok(Self { file, was_free })
    }
}

impl AsFd for DaemonLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsFd for ServingLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn open_lock_file(data: &Path, name: &str) -> Result<File> {
    let mut options = File::options();
    // Any user who can open the file could lock it and so block the daemon.
    options.append(true).create(true).mode(0o600);
    fs::create_dir_all(data)
        .and_then(|()| options.open(data.join(name)))
        .with_context(|| format!("data directory {}", data.display()))
        .hint("choose another with --data")
}
