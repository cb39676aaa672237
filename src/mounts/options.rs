//! The mount options that `-o` accepts.

use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

/// The options that differ from the default, `nosuid,nodev,exec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct MountOptions {
    suid: bool,
    dev: bool,
    noexec: bool,
    allow_other: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("unknown mount option \"{0}\"; there are suid, dev, noexec and allow_other")]
pub struct UnknownOption(String);

impl MountOptions {
    /// Reads a list with commas, in which the later of two opposites wins.
    pub fn parse(list: &str) -> Result<Self, UnknownOption> {
        let mut options = Self::default();
        for option in list.split(',').map(str::trim) {
            match option {
                "suid" | "nosuid" => options.suid = option == "suid",
                "dev" | "nodev" => options.dev = option == "dev",
                // mount(8) drops `suid` and `dev`, which are its defaults, and passes these on.
                "allow_suid" => options.suid = true,
                "allow_dev" => options.dev = true,
                "exec" | "noexec" => options.noexec = option == "noexec",
                "allow_other" => options.allow_other = true,
                // These hold anyway, or mean nothing where nothing is written.
                ""
                | "defaults"
                | "ro"
                | "default_permissions"
                | "atime"
                | "noatime"
                | "relatime"
                | "norelatime"
                | "strictatime"
                | "diratime"
                | "nodiratime"
                | "lazytime"
                | "sync"
                | "async"
                | "dirsync" => {}
                _ => return Err(UnknownOption(option.to_owned())),
            }
        }
        Ok(options)
    }

    /// These options without `suid` and `dev`, for content that no trusted key has signed.
    pub fn without_privileges(self) -> Self {
        Self {
            suid: false,
            dev: false,
            ..self
        }
    }

    pub(super) fn flags(self) -> MountFlags {
        let mut flags = MountFlags::empty();
        flags.set(MountFlags::NOSUID, !self.suid);
        flags.set(MountFlags::NODEV, !self.dev);
        flags.set(MountFlags::NOEXEC, self.noexec);
        flags
    }

    /// [`Self::flags`] as `fusermount3` takes them.
    pub(super) fn flag_names(self) -> String {
        let names = [
            if self.suid { "suid" } else { "nosuid" },
            if self.dev { "dev" } else { "nodev" },
            if self.noexec { "noexec" } else { "exec" },
        ];
        names.join(",")
    }

    /// The options that FUSE itself reads.
    pub(super) fn fuse_options(self) -> &'static str {
        if self.allow_other || rustix::process::geteuid().is_root() {
            "subtype=apkg,default_permissions,allow_other"
        } else {
            "subtype=apkg,default_permissions"
        }
    }
}
