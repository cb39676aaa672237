//! Getting a mount namespace, with or without privileges.

use std::fs;
use std::io;

use anyhow::{Context, Result, anyhow};
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{getegid, geteuid};

use crate::sys;

pub fn enter() -> Result<()> {
    if sys::unshare_mounts(false).is_err() {
        enter_with_user_namespace().map_err(|error| {
            anyhow!(
                "`run` needs a user namespace, and this system forbids it: {error}\n  \
                 have root allow them: the sysctls user.max_user_namespaces (above 0),\n  \
                 kernel.unprivileged_userns_clone (1) and \
                 kernel.apparmor_restrict_unprivileged_userns (0)\n  \
                 or have root run `apkg mount /pkg`, and start programs from there without `run`"
            )
        })?;
    }
    // What the system mounts later still arrives here; nothing of ours gets out.
    let inward = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    mount_change("/", inward).context("cannot make the command's mounts private")
}

/// The user stays who they are, so the command has no privileges once it is executed.
fn enter_with_user_namespace() -> io::Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    sys::unshare_mounts(true)?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}
