//! Mounting and unmounting for users other than root, through the setuid `fusermount3`.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use super::{IfBusy, MountSpec};
use crate::error::Failure;

/// Looked for once, and in the system's directories first: `PATH` can lead into our own mount.
static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let system = ["/usr/bin", "/bin"].map(PathBuf::from);
    (system.into_iter().chain(std::env::split_paths(&path)))
        .map(|directory| directory.join("fusermount3"))
        .find(|program| program.is_absolute() && program.is_file())
});

pub fn mount(spec: &MountSpec) -> Result<OwnedFd> {
    let source = spec.source.replace('\\', r"\\").replace(',', r"\,");
    let (flags, fuse) = (spec.options.flag_names(), spec.options.fuse_options());
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = command()?;
    command.args(["-o", &format!("ro,{flags},{fuse},fsname={source}")]);
    command
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs));
    run(command, &spec.point)?;
    receive_device(&ours)?.context("fusermount3 did not hand over the device")
}

pub fn unmount(point: &Path, if_busy: IfBusy) -> Result<()> {
    let mut command = command()?;
    command.arg(match if_busy {
        IfBusy::Fail => "-u",
        IfBusy::Detach => "-uz",
    });
    run(command, point)
}

fn command() -> Result<Command> {
    let Some(program) = &*PROGRAM else {
        bail!(
            Failure::other("users other than root need fusermount3")
                .hint("install the package fuse3")
        );
    };
    let mut command = Command::new(program);
    command.env_clear();
    Ok(command)
}

fn run(mut command: Command, point: &Path) -> Result<()> {
    let output = command.arg("--").arg(point).output();
    let output = output.context("cannot run fusermount3")?;
    let message = String::from_utf8_lossy(&output.stderr);
    let message = message.trim().replace('\n', "; ");
    if output.status.success() {
        // It says so when it drops `suid` or `dev`.
        if !message.is_empty() {
            log::warn!("{message}");
        }
        return Ok(());
    }
    let failure = Failure::other(&message);
    // It is set-user-ID root, so file permissions do not explain this error.
    if !message.contains("Permission denied") || message.contains("failed to access") {
        bail!(failure);
    }
    bail!(failure
        .hint("AppArmor may confine fusermount3 to some folders, as on Ubuntu: mount under your home")
        .hint(format!(
            "or have root allow `mount` and `umount` of {}/ in /etc/apparmor.d/local/fusermount3",
            point.with_file_name("*").display()
        )))
}

fn receive_device(socket: &UnixStream) -> Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut [0])],
        &mut ancillary,
        flags,
    )?;
    Ok(ancillary.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    }))
}
