//! The kernel's table of mounts. Reading it asks nothing of any filesystem, so it cannot hang.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

const TABLE: &str = "/proc/self/mountinfo";

/// One line of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// Major and minor number.
    pub device: (u32, u32),
    pub point: PathBuf,
    pub filesystem: String,
    pub source: String,
}

impl Mount {
    /// Whether some apkg daemon made it.
    pub fn is_apkg(&self) -> bool {
        self.filesystem == super::FILESYSTEM
            || self.filesystem == "overlay" && self.source.starts_with("apkg:")
    }

    /// Whether both show the same filesystem. A device number alone may have been reused.
    pub fn is_copy_of(&self, other: &Self) -> bool {
        self.device == other.device && self.source == other.source
    }

    /// Whether its path leads to it, and not to a later mount that covers it.
    pub fn is_uppermost(&self) -> bool {
        device_of(&self.point) == Some(self.device)
    }
}

/// The device that holds a file. The kernel tells this without asking a FUSE server.
pub fn device_of(path: &Path) -> Option<(u32, u32)> {
    let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    let stat = statx(CWD, path, flags, StatxFlags::empty()).ok()?;
    Some((stat.stx_dev_major, stat.stx_dev_minor))
}

/// Every mount that this process sees, the earlier first.
pub fn read() -> Result<Vec<Mount>> {
    let table = fs::read(TABLE).with_context(|| format!("cannot read {TABLE}"))?;
    Ok(parse_all(&table))
}

/// The mounts that any visible process sees, some of them more than once, each with the directory
/// in `/proc` of such a process.
pub fn of_every_namespace() -> io::Result<impl Iterator<Item = (PathBuf, Mount)>> {
    let mut seen = HashSet::new();
    // A process that cannot be read has exited, or belongs to another user.
    let processes = fs::read_dir("/proc")?.flatten();
    Ok(processes
        .map(|process| process.path())
        .filter(move |process| {
            fs::read_link(process.join("ns/mnt")).is_ok_and(|ns| seen.insert(ns))
        })
        .flat_map(|process| {
            let table = fs::read(process.join("mountinfo")).unwrap_or_default();
            std::iter::repeat(process).zip(parse_all(&table))
        }))
}

/// Whether a filesystem begins at `path`, which must have no symlinks.
pub fn is_mount_point(path: &Path) -> bool {
    device_of(path).is_some_and(|device| path.parent().and_then(device_of) != Some(device))
}

/// Waits for changes to the table.
pub struct ChangeWatcher(File);

impl ChangeWatcher {
    pub fn new() -> io::Result<Self> {
        File::open(TABLE).map(Self)
    }

    /// Returns once there has been a change since the last call.
    pub fn wait(&self) -> io::Result<()> {
        let mut wanted = [PollFd::new(&self.0, PollFlags::PRI)];
        rustix::io::retry_on_intr(|| poll(&mut wanted, None))?;
        Ok(())
    }
}

/// A change shows as `POLLPRI`.
impl AsFd for ChangeWatcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub fn parse_all(table: &[u8]) -> Vec<Mount> {
    let lines = table.split(|&byte| byte == b'\n');
    lines.filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let text = |field| String::from_utf8_lossy(&unescape(field)).into_owned();
    let mut fields = line.split(|&byte| byte == b' ');
    let device = text(fields.nth(2)?);
    let (major, minor) = device.split_once(':')?;
    let point = OsString::from_vec(unescape(fields.nth(1)?)).into();
    fields.find(|&field| field == b"-")?;
    Some(Mount {
        device: (major.parse().ok()?, minor.parse().ok()?),
        point,
        filesystem: text(fields.next()?),
        source: text(fields.next()?),
    })
}

/// Decodes the octal escapes, such as `\040`, in which the kernel writes spaces and backslashes.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                rest @ ..,
            ] => ((a & 7) << 6 | (b & 7) << 3 | (c & 7), rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return bytes,
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_past_its_optional_fields_and_escapes() {
        let line =
            br"41 28 0:45 / /my\040pkg/main ro shared:7 master:1 - fuse.apkg apkg:/a\134b ro";
        let mount = parse(line).unwrap();
        assert_eq!(mount.device, (0, 45));
        assert_eq!(mount.point, PathBuf::from("/my pkg/main"));
        assert_eq!(mount.source, r"apkg:/a\b");
        assert!(mount.is_apkg());
    }
}
