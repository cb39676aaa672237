//! The attributes of an image's inodes, and of the few that the package tree adds.

use std::time::{Duration, UNIX_EPOCH};

use crate::format::squashfs::{Body, Inode};
use crate::tree::{Attr, FOREVER, Ino, Kind, ROOT};

pub fn of_inode(ino: Ino, inode: &Inode) -> Attr {
    let (kind, rdev, allocated) = match &inode.body {
        Body::Directory(_) => (Kind::Directory, 0, 0),
        Body::File(contents) => (Kind::File, 0, contents.size - contents.sparse),
        Body::Symlink(_) => (Kind::Symlink, 0, 0),
        Body::BlockDevice(rdev) => (Kind::BlockDevice, *rdev, 0),
        Body::CharDevice(rdev) => (Kind::CharDevice, *rdev, 0),
        Body::Fifo => (Kind::Fifo, 0, 0),
        Body::Socket => (Kind::Socket, 0, 0),
    };
    Attr {
        ino,
        kind,
        permissions: inode.permissions,
        uid: inode.uid,
        gid: inode.gid,
        nlink: inode.nlink,
        rdev,
        size: inode.size(),
        allocated,
        mtime: UNIX_EPOCH + Duration::from_secs(inode.mtime.into()),
        lifetime: FOREVER,
    }
}

/// The tree's root can be searched but not listed.
pub fn root() -> Attr {
    generated(ROOT, Kind::Directory, 0o111, 0)
}

pub fn symlink(ino: Ino, target: &str) -> Attr {
    generated(ino, Kind::Symlink, 0o777, target.len())
}

pub fn file(ino: Ino, size: usize) -> Attr {
    generated(ino, Kind::File, 0o444, size)
}

/// Stands in for a package that is not open yet. The kernel asks again before it relies on it.
pub fn unopened(ino: Ino) -> Attr {
    Attr {
        lifetime: Duration::ZERO,
        ..generated(ino, Kind::Directory, 0o555, 0)
    }
}

/// The attributes of an inode that comes from no image.
fn generated(ino: Ino, kind: Kind, permissions: u16, size: usize) -> Attr {
    Attr {
        ino,
        kind,
        permissions,
        uid: 0,
        gid: 0,
        nlink: 1,
        rdev: 0,
        size: size as u64,
        allocated: size as u64,
        mtime: UNIX_EPOCH,
        lifetime: FOREVER,
    }
}
