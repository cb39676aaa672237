//! Finding the programs that keep a mount busy.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};

use super::table::{self, Mount, device_of};
use crate::error::Failure;

const MAX_LISTED: usize = 10;

/// Fails, naming them, if programs use any of the mounts.
///
/// `EBUSY` from `umount` is not enough. It ignores programs in other mount namespaces, such as the
/// commands of `apkg run`, and it would come only after some of the mounts had been unmounted.
pub fn refuse_if_used(mounts: &[Mount]) -> Result<()> {
    let mut busy = None;
    let mut users = Vec::new();
    for entry in fs::read_dir("/proc")?.flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse::<u32>() else {
            continue;
        };
        let process = entry.path();
        if let Some((mount, how)) =
            use_by_link(&process, mounts).or_else(|| use_by_mapping(&process, mounts))
        {
            let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
            users.push(format!("{} (pid {pid}): {how}", name.trim_end()));
            busy.get_or_insert(mount);
        }
    }
    let Some(busy) = busy else { return Ok(()) };
    if users.len() > MAX_LISTED {
        let others = users.split_off(MAX_LISTED).len();
        users.push(format!("and {others} more"));
    }
    let failure = Failure::other(format!("{} is busy, in use by:", busy.point.display()));
    bail!(
        (users.iter().fold(failure, Failure::hint)).hint("end them, or run `apkg unmount --lazy`")
    )
}

/// Says who still has a copy of one of these mounts, such as a container's bind mount.
pub fn find_copy(unmounted: &[Mount]) -> Option<String> {
    let is_copy = |mount: &Mount| unmounted.iter().any(|it| mount.is_copy_of(it));
    if let Some(copy) = table::read().ok()?.into_iter().find(is_copy) {
        return Some(format!("{} is mounted", copy.point.display()));
    }
    let (process, copy) = (table::of_every_namespace().ok()?).find(|(_, it)| is_copy(it))?;
    let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
    Some(format!(
        "the mount namespace of {} (pid {}) has {}",
        name.trim_end(),
        process.file_name()?.display(),
        copy.point.display()
    ))
}

/// The mount that holds the process's program, working directory, root or an open file.
fn use_by_link<'a>(process: &Path, mounts: &'a [Mount]) -> Option<(&'a Mount, String)> {
    let fixed = [
        ("exe", "runs"),
        ("cwd", "works in"),
        ("root", "has its root at"),
    ];
    let fixed = fixed.map(|(link, how)| (process.join(link), how));
    let open = fs::read_dir(process.join("fd")).into_iter().flatten();
    let open = open.flatten().map(|entry| (entry.path(), "has open"));
    fixed.into_iter().chain(open).find_map(|(link, how)| {
        let device = device_of(&link)?;
        let target = fs::read_link(&link).ok()?;
        // Files of an overlay carry other device numbers than the overlay.
        let mount = mounts.iter().find(|mount| {
            mount.device == device
                || mount.filesystem == "overlay" && target.starts_with(&mount.point)
        })?;
        Some((mount, format!("{how} {}", target.display())))
    })
}

/// The mount that holds a file which the process has mapped.
fn use_by_mapping<'a>(process: &Path, mounts: &'a [Mount]) -> Option<(&'a Mount, String)> {
    super::mapped_files(process)
        .ok()?
        .into_iter()
        .find_map(|file| {
            let mount = mounts.iter().find(|mount| mount.device == file.device)?;
            Some((mount, format!("has loaded {}", file.path.display())))
        })
}
