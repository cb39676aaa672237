//! Moves a data directory out of `~/.cache`, and leaves a symlink so that its paths keep working.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, RenameFlags, renameat_with};

/// In a directory that was moved. The symlink at the old location is then made again whenever a
/// cleaning of `~/.cache` has removed it.
const MARKER: &str = "moved-from-cache";

/// Returns the directory to use: `new`, or `old` for as long as that cannot be moved.
///
/// `is_per_host` says that other hosts see `old` too.
pub fn move_from_old_location(old: PathBuf, new: PathBuf, is_per_host: bool) -> PathBuf {
    // Such a link leads to the directory of the host that moved it.
    let belongs_to_another_host = || is_per_host && old.is_symlink();
    if has_content(&new) {
        if new.join(MARKER).exists() && fs::symlink_metadata(&old).is_err() {
            _ = make_parent(&old).and_then(|()| symlink(&new, &old));
        }
    } else if old.is_dir()
        && !belongs_to_another_host()
        && let Err(error) = move_once(&old, &new, is_per_host)
        && !has_content(&new)
    {
        let (shown, new) = (old.display(), new.display());
        log::warn!("{shown} stays in use, since it cannot be moved to {new}: {error:#}");
        return old;
    }
    new
}

fn move_once(old: &Path, new: &Path, is_per_host: bool) -> Result<()> {
    make_parent(new)?;
    // Not in `old` or `new`, which change their places.
    let lock = File::create(new.with_file_name(".apkg-move.lock"))?;
    lock.lock()?;
    if has_content(new) || is_per_host && old.is_symlink() {
        return Ok(());
    }
    // An empty directory, or the link of an attempt that was interrupted.
    if fs::read_link(new).is_ok_and(|target| target == new) {
        fs::remove_file(new)?;
    }
    if old.canonicalize().ok() == new.canonicalize().ok() {
        return Ok(());
    }
    _ = fs::remove_dir(new);
    if old.is_symlink() {
        // The user has chosen a place for the data, and it stays there.
        symlink(old.canonicalize()?, new)?;
    } else if exchange_with_link(old, new).is_err() {
        move_while_unused(old, new)?;
    }
    fs::write(new.join(MARKER), "")?;
    log::info!("moved {} to {}", old.display(), new.display());
    Ok(())
}

/// Moves the directory and leaves the link in one step, so a running daemon does not notice.
fn exchange_with_link(old: &Path, new: &Path) -> io::Result<()> {
    symlink(new, new)?;
    renameat_with(CWD, old, CWD, new, RenameFlags::EXCHANGE).or_else(|error| {
        fs::remove_file(new)?;
        Err(error.into())
    })
}

/// For two filesystems, or one that cannot exchange.
fn move_while_unused(old: &Path, new: &Path) -> Result<()> {
    // Every process that serves a mount holds this lock.
    let serving = File::options().append(true).open(old.join("serving.lock"));
    if serving.as_ref().is_ok_and(|file| file.try_lock().is_err()) {
        bail!("a daemon is using it; it moves after `apkg unmount`");
    }
    match fs::rename(old, new) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => copy(old, new)?,
        renamed => return Ok(renamed.and_then(|()| symlink(new, old))?),
    }
    // The link is in place before the slow removal starts.
    let obsolete = old.with_extension("moved");
    fs::rename(old, &obsolete)?;
    symlink(new, old)?;
    drop(serving);
    _ = fs::remove_dir_all(obsolete);
    Ok(())
}

/// `new` appears only when the copy is complete and on the disk.
fn copy(old: &Path, new: &Path) -> Result<()> {
    let draft = new.with_file_name(".apkg-move");
    _ = fs::remove_dir_all(&draft);
    let copy = || -> Result<()> {
        // It keeps holes, times and links. Not by `PATH`, on which `cp` can be one of our shims.
        let mut cp = Command::new("/bin/cp");
        let output = cp.arg("-a").args([old, &draft]).output().context("cp")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let complaint = complaint.lines().next().unwrap_or("cp failed");
        ensure!(output.status.success(), "{complaint}");
        rustix::fs::syncfs(File::open(&draft)?)?;
        Ok(fs::rename(&draft, new)?)
    };
    copy().inspect_err(|_| _ = fs::remove_dir_all(&draft))
}

fn has_content(directory: &Path) -> bool {
    fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some())
}

fn make_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}
