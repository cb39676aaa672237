//! A mount that `run` made for its command. The last `run` that uses it unmounts it.
//!
//! ```text
//! DATA/temporary-mount   exists while the daemon is of this kind
//!      runs.lock         shared by the commands that rely on the mount; exclusive to unmount
//!      automount.lock    held while one command looks for a mount and makes one
//! ```

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result};
use rustix::process::{WaitOptions, wait};

use crate::daemon::{self, RUNS_LOCK};
use crate::mounts::IfBusy;
use crate::sys;

const MARKER: &str = "temporary-mount";
/// Set for a command whose `run` has to end the mount, so that its shims do not keep the mount.
pub const INSIDE_VARIABLE: &str = "APKG_TEMPORARY_MOUNT";
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_secs(2);

/// Keeps a temporary mount from being unmounted.
pub struct Lease {
    data: PathBuf,
    file: File,
}

/// One `run`'s use of a temporary mount. Dropping the last one unmounts, or if the command has
/// left a program running from the mount, starts a process that does so later.
pub struct TemporaryMount {
    lease: Lease,
    /// Unmounts if this process is killed.
    unmounter: Child,
}

impl Lease {
    /// Waits for an unmount that is under way.
    pub fn take(data: &Path) -> io::Result<Self> {
        let file = open_lock(data, RUNS_LOCK)?;
        file.lock_shared()?;
        Ok(Self {
            data: data.to_owned(),
            file,
        })
    }

    /// `None` if the mount is not a temporary one. `has_mounted` makes it one.
    pub fn join_temporary_mount(self, has_mounted: bool) -> Result<Option<TemporaryMount>> {
        let marker = self.data.join(MARKER);
        if has_mounted {
            fs::write(&marker, "").with_context(|| marker.display().to_string())?;
        } else if !marker.exists() {
            return Ok(None);
        }
        let unmounter =
            start_unmounter(&self.data).context("cannot start the process that unmounts")?;
        Ok(Some(TemporaryMount {
            lease: self,
            unmounter,
        }))
    }
}

impl Drop for TemporaryMount {
    fn drop(&mut self) {
        let Lease { data, file } = &self.lease;
        // It waits for the lock, so it has done nothing yet.
        _ = self.unmounter.kill();
        _ = self.unmounter.wait();
        _ = file.unlock();
        let is_last = file.try_lock().is_ok();
        if is_last && !unmount_if_temporary(data) {
            _ = start_unmounter(data);
        }
        // The keeper may be our child, and a container's first process often reaps no orphans.
        while let Ok(Some(_)) = wait(WaitOptions::NOHANG) {}
    }
}

fn start_unmounter(data: &Path) -> io::Result<Child> {
    let mut command = Command::new(env::current_exe()?);
    command.args(["daemon", "unmounter", "--data"]).arg(data);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    // In a group of its own, Ctrl-C does not reach it.
    command.current_dir("/").process_group(0).spawn()
}

/// The work of the unmounter process: waits until no `run` and no program uses the mount.
pub fn unmount_when_unused(data: &Path) -> Result<()> {
    sys::close_inherited_descriptors();
    let (leases, mut pause) = (open_lock(data, RUNS_LOCK)?, FIRST_PAUSE);
    loop {
        leases.lock()?;
        if unmount_if_temporary(data) {
            return Ok(());
        }
        leases.unlock()?;
        thread::sleep(pause);
        pause = MAX_PAUSE.min(pause * 2);
    }
}

/// Returns false if a temporary mount is left, because a program uses it.
fn unmount_if_temporary(data: &Path) -> bool {
    if !data.join(MARKER).exists() {
        return true;
    }
    let is_left = daemon::unmount(data, None, IfBusy::Fail).is_err()
        && daemon::Client::connect(data).is_some();
    if !is_left {
        forget(data);
    }
    !is_left
}

/// Makes a temporary mount a lasting one, unless this process is part of the command that it is for.
pub fn keep_mount(data: &Path) {
    if env::var_os(INSIDE_VARIABLE).is_none() {
        forget(data);
    }
}

/// Records that the data directory has no temporary mount.
pub fn forget(data: &Path) {
    _ = fs::remove_file(data.join(MARKER));
}

/// Makes commands that start at once wait for the first one's mount.
pub fn lock_for_mounting(data: &Path) -> io::Result<File> {
    let file = open_lock(data, "automount.lock")?;
    file.lock()?;
    Ok(file)
}

fn open_lock(data: &Path, name: &str) -> io::Result<File> {
    fs::create_dir_all(data)?;
    // Any user who can open the file could lock it.
    File::options()
        .read(true)
        .append(true)
        .create(true)
        .mode(0o600)
        .open(data.join(name))
}
