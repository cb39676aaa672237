//! Recognizes filesystems that several hosts can share.
//!
//! SQLite's write-ahead log relies on shared memory, and a socket leads only to a daemon on the
//! same host. So two hosts must not use one data directory.

use std::path::Path;

use crate::mounts::table;

/// The `f_type` of `statfs`.
const KERNEL_FILESYSTEMS: [(u32, &str); 11] = [
    (0x0000_6969, "NFS"),
    (0xff53_4d42, "SMB"),
    (0xfe53_4d42, "SMB"),
    (0x00c3_6400, "CephFS"),
    (0x5346_414f, "AFS"),
    (0x6b41_4653, "AFS"),
    (0x0bd0_0bd0, "Lustre"),
    (0x4750_4653, "GPFS"),
    (0x1983_0326, "BeeGFS"),
    (0x0116_1970, "GFS2"),
    (0x7461_636f, "OCFS2"),
];
const FUSE: u32 = 0x6573_5546;
/// All FUSE filesystems have one `f_type`, and the mount table tells them apart.
const FUSE_SUBTYPES: [&str; 8] = [
    "sshfs",
    "glusterfs",
    "ceph-fuse",
    "juicefs",
    "mfs",
    "rclone",
    "s3fs",
    "gcsfuse",
];

/// The name of the network filesystem that holds `path`, or that will hold it once it is made.
pub fn filesystem_of(path: &Path) -> Option<&'static str> {
    let (existing, status) =
        (path.ancestors()).find_map(|path| Some((path, rustix::fs::statfs(path).ok()?)))?;
    let kind = status.f_type as u32;
    if kind != FUSE {
        let known = KERNEL_FILESYSTEMS.iter().find(|(known, _)| *known == kind);
        return known.map(|(_, name)| *name);
    }
    let device = table::device_of(existing)?;
    let mount = (table::read().ok()?.into_iter()).find(|mount| mount.device == device)?;
    let subtype = mount.filesystem.strip_prefix("fuse.")?;
    FUSE_SUBTYPES.into_iter().find(|known| *known == subtype)
}

/// This host's name, in a form that is safe as a file's name.
pub fn host_name() -> String {
    let system = rustix::system::uname();
    let name = system.nodename().to_string_lossy();
    let name = name.replace(|c: char| !c.is_alphanumeric() && !"-_.".contains(c), "_");
    match name.trim_matches('.') {
        "" => "_".into(),
        name => name.into(),
    }
}

/// Warns of a data directory on a network filesystem, unless it is named after this host.
pub fn warn_if_shared_between_hosts(data: &Path) {
    if let Some(filesystem) = filesystem_of(data)
        && !data.ends_with(host_name())
    {
        log::warn!(
            "{0} is on a network filesystem ({filesystem}), and two hosts that use it at once can \
             damage it; set APKG_DATA or --data to a local directory, or to {0}/$(hostname)",
            data.display()
        );
    }
}
