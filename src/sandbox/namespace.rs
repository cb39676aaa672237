//! Getting a mount namespace, with or without privileges, and explaining a refusal.

use std::{fmt, fs, io};

use anyhow::Result;
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{getegid, geteuid};

use crate::error::{ErrorKind, Failure};
use crate::sys;

const APPARMOR_RESTRICTION: &str = "/proc/sys/kernel/apparmor_restrict_unprivileged_userns";
const MOUNT_AS_ROOT: &str =
    "or have root run `apkg mount /pkg`, and start programs from there without `run`";

/// Where the right to mount comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Own,
    UserNamespace,
}

/// Fails with [`ErrorKind::Refused`] if the system allows no namespace.
pub fn enter() -> Result<Privilege> {
    if sys::unshare_mounts(false).is_ok() {
        let step = "cannot make the command's mounts private";
        stop_propagation().map_err(|error| Privilege::Own.explain(step, error))?;
        return Ok(Privilege::Own);
    }
    let ids = (geteuid().as_raw(), getegid().as_raw());
    // A process cannot leave a user namespace. AppArmor grants one in which nothing is allowed, so
    // a child tries first, and this process stays able to go on without.
    if fs::read(APPARMOR_RESTRICTION).is_ok_and(|value| value.starts_with(b"1")) {
        let attempt = || sys::unshare_mounts(true).and_then(|()| set_up_user_namespace(ids));
        sys::try_in_child(attempt).map_err(cannot_set_up)?;
    }
    sys::unshare_mounts(true).map_err(forbidden)?;
    set_up_user_namespace(ids).map_err(cannot_set_up)?;
    Ok(Privilege::UserNamespace)
}

impl Privilege {
    /// The failure of a step that needs the right to mount.
    pub fn explain(self, step: impl fmt::Display, error: io::Error) -> Failure {
        let cause = format!("{step}: {error}");
        match (error.kind(), self) {
            (io::ErrorKind::PermissionDenied, Self::UserNamespace) => {
                Failure::new(ErrorKind::Refused, cause)
                    .hint("the system grants a user namespace but denies its use, as AppArmor does on Ubuntu")
                    .hint(apparmor_hint())
                    .hint(MOUNT_AS_ROOT)
            }
            (io::ErrorKind::PermissionDenied, Self::Own) => Failure::new(ErrorKind::Refused, cause)
                .hint("if AppArmor denies mounts, start the container with `--security-opt apparmor=unconfined`"),
            _ => Failure::other(cause),
        }
    }
}

/// The user stays who they are, so the command has no privileges once it is executed.
fn set_up_user_namespace((uid, gid): (u32, u32)) -> io::Result<()> {
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    stop_propagation()
}

/// What the system mounts later still appears here. Mounts made here do not appear outside.
fn stop_propagation() -> io::Result<()> {
    let inward = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    Ok(mount_change("/", inward)?)
}

fn cannot_set_up(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            Privilege::UserNamespace.explain("`run` cannot set up its user namespace", error)
        }
        _ => forbidden(error),
    }
}

fn forbidden(error: io::Error) -> Failure {
    let cause = format!("`run` needs a user namespace, and this system forbids it: {error}");
    Failure::new(ErrorKind::Refused, cause)
        .hint("have root set the sysctls user.max_user_namespaces (above 0) and kernel.unprivileged_userns_clone (1)")
        .hint(format!("under AppArmor, {}", apparmor_hint()))
        .hint(MOUNT_AS_ROOT)
}

fn apparmor_hint() -> String {
    let program = std::env::current_exe().unwrap_or_else(|_| "apkg".into());
    format!(
        "have root install apkg's Debian package, or load an AppArmor profile with the rule \
         `userns,` for {} (see docs/run.md); kernel.apparmor_restrict_unprivileged_userns can stay on",
        program.display()
    )
}
