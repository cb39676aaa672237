//! Adding to a directory without writing to it, by covering it with a copy made of bind mounts.

use std::ffi::OsStr;
use std::fs::{self, DirEntry, File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, MoveMountFlags, OpenTreeFlags,
};

/// A small filesystem in memory, mounted over a directory.
pub struct Cover {
    mount: OwnedFd,
}

impl Cover {
    pub fn over(directory: &Path) -> io::Result<Self> {
        let tmpfs = mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&tmpfs, "mode", "755")?;
        mount::fsconfig_create(&tmpfs)?;
        let mount = mount::fsmount(
            &tmpfs,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::empty(),
        )?;
        attach(&mount, CWD, &directory.canonicalize()?)?;
        Ok(Self { mount })
    }

    /// This reaches the cover also when it lies over the root, where no plain path does.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.mount.as_raw_fd()).into()
    }
}

/// Makes `directory` show all that it has, and the `additions` as empty directories.
pub fn widen(directory: &Path, additions: &[impl AsRef<Path>]) -> io::Result<()> {
    let original = File::open(directory)?;
    let entries: Vec<_> = fs::read_dir(directory)?.collect::<Result<_, _>>()?;
    let cover = Cover::over(directory)?;
    let path = cover.path();
    for addition in additions {
        fs::create_dir_all(path.join(addition))?;
        for made in addition.as_ref().ancestors() {
            fs::set_permissions(path.join(made), Permissions::from_mode(0o755))?;
        }
    }
    for entry in entries {
        match reproduce(&entry, &original, &cover) {
            // An addition has taken its place, or it has just been removed.
            Err(e)
                if matches!(
                    e.kind(),
                    io::ErrorKind::AlreadyExists | io::ErrorKind::NotFound
                ) => {}
            result => result?,
        }
    }
    // What a command created here would be lost with the namespace.
    mount::mount_remount(&path, MountFlags::BIND | MountFlags::RDONLY, "")?;
    if directory == Path::new("/") {
        std::os::unix::fs::chroot(path)?;
    }
    Ok(())
}

fn reproduce(entry: &DirEntry, original: &File, cover: &Cover) -> io::Result<()> {
    let name = PathBuf::from(entry.file_name());
    let (kind, path) = (entry.file_type()?, cover.path().join(&name));
    if kind.is_symlink() {
        let target = rustix::fs::readlinkat(original, &name, [])?;
        return symlink(OsStr::from_bytes(target.as_bytes()), path);
    }
    if kind.is_dir() {
        fs::create_dir(path)?;
    } else {
        File::create_new(path)?;
    }
    attach(&cut(original, &name)?, &cover.mount, &name)
}

/// A bind mount of `path` and of the mounts below it, attached nowhere.
pub fn cut(directory: impl AsFd, path: &Path) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_RECURSIVE
        | OpenTreeFlags::AT_NO_AUTOMOUNT;
    Ok(mount::open_tree(directory, path, flags)?)
}

pub fn attach(mount: &OwnedFd, directory: impl AsFd, path: &Path) -> io::Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    Ok(mount::move_mount(mount, "", directory, path, flags)?)
}
