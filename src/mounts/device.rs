//! Mounting a FUSE connection with `mount(2)`.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use anyhow::Result;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{getegid, geteuid};

use super::{MountOptions, MountSpec, fusermount};
use crate::error::{Failure, WithHint};

const DEVICE: &str = "/dev/fuse";

/// Mounts directly if that is permitted, else through `fusermount3`. Returns the FUSE device.
pub fn mount(spec: &MountSpec) -> Result<OwnedFd> {
    // `fusermount3` opens the device with the user's rights too, so it would fail here as well.
    let device = open_device()?;
    match mount_fuse(&device, &spec.source, &spec.point, spec.options) {
        Ok(()) => Ok(device),
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Err(error.into()),
        Err(error) if geteuid().is_root() => Err(error)
            .hint("mounting needs CAP_SYS_ADMIN; start a container with `--cap-add SYS_ADMIN`")
            .hint("where AppArmor denies it, also with `--security-opt apparmor=unconfined`"),
        Err(_) => fusermount::mount(spec),
    }
}

pub fn open_device() -> Result<OwnedFd> {
    rustix::fs::open(DEVICE, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).map_err(|error| {
        let advice = match error {
            Errno::ACCESS => "have root run `chmod 666 /dev/fuse`, as is usual, or mount as root",
            _ => "run `modprobe fuse`; start a container with `--device /dev/fuse`",
        };
        Failure::from(io::Error::from(error))
            .about(DEVICE)
            .hint(advice)
            .into()
    })
}

/// Calls `mount(2)` for an open FUSE device.
pub fn mount_fuse(
    device: &OwnedFd,
    source: &str,
    point: &Path,
    options: MountOptions,
) -> io::Result<()> {
    let data = CString::new(format!(
        "fd={},rootmode=40000,user_id={},group_id={},{}",
        device.as_raw_fd(),
        geteuid().as_raw(),
        getegid().as_raw(),
        options.fuse_options(),
    ))?;
    let flags = options.flags() | MountFlags::RDONLY;
    Ok(rustix::mount::mount(source, point, "fuse", flags, &*data)?)
}
