//! Bind mounts, and adding to a directory without writing to it.

use std::ffi::OsStr;
use std::fs::{self, DirEntry, File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, MoveMountFlags, OpenTreeFlags,
};

/// A mount that is not attached to the file tree yet.
pub struct DetachedMount(OwnedFd);

impl DetachedMount {
    /// A bind mount of `path` and of the mounts below it.
    pub fn clone_of(directory: impl AsFd, path: &Path) -> io::Result<Self> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_RECURSIVE
            | OpenTreeFlags::AT_NO_AUTOMOUNT;
        Ok(Self(mount::open_tree(directory, path, flags)?))
    }

    pub fn attach(&self, directory: impl AsFd, path: &Path) -> io::Result<()> {
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        Ok(mount::move_mount(&self.0, "", directory, path, flags)?)
    }
}

/// A filesystem in memory, mounted over a directory.
pub struct Tmpfs(OwnedFd);

impl Tmpfs {
    pub fn mount_over(directory: &Path) -> io::Result<Self> {
        let tmpfs = mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&tmpfs, "mode", "755")?;
        mount::fsconfig_create(&tmpfs)?;
        let mount = DetachedMount(mount::fsmount(
            &tmpfs,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::empty(),
        )?);
        mount.attach(CWD, &directory.canonicalize()?)?;
        Ok(Self(mount.0))
    }

    /// A path that works also when the tmpfs lies over the root, or under a later mount.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

impl AsFd for Tmpfs {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Mounts a tmpfs over `directory` that has a bind mount of each of its entries, and the
/// `additions` as empty directories.
pub fn add_directories(directory: &Path, additions: &[impl AsRef<Path>]) -> io::Result<()> {
    let original = File::open(directory)?;
    let entries: Vec<_> = fs::read_dir(directory)?.collect::<Result<_, _>>()?;
    let tmpfs = Tmpfs::mount_over(directory)?;
    let path = tmpfs.path();
    for addition in additions {
        fs::create_dir_all(path.join(addition))?;
        for made in addition.as_ref().ancestors() {
            fs::set_permissions(path.join(made), Permissions::from_mode(0o755))?;
        }
    }
    for entry in entries {
        match bind_entry(&entry, &original, &tmpfs) {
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

fn bind_entry(entry: &DirEntry, original: &File, tmpfs: &Tmpfs) -> io::Result<()> {
    let name = PathBuf::from(entry.file_name());
    let (kind, path) = (entry.file_type()?, tmpfs.path().join(&name));
    if kind.is_symlink() {
        let target = rustix::fs::readlinkat(original, &name, [])?;
        return symlink(OsStr::from_bytes(target.as_bytes()), path);
    }
    if kind.is_dir() {
        fs::create_dir(path)?;
    } else {
        File::create_new(path)?;
    }
    DetachedMount::clone_of(original, &name)?.attach(tmpfs, &name)
}
