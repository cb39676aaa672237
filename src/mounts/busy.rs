//! Finding the programs that keep a mount busy.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};

use super::table::{Mount, device_of};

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
    bail!(
        "{} is busy, in use by:\n  {}\n  end them, or run `apkg unmount --lazy`",
        busy.point.display(),
        users.join("\n  ")
    )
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
