//! Lets a tree reach the kernel's page cache.
//!
//! `fuser` can send the same notification, but does not tell whether the kernel knew the inode.

use std::io::IoSlice;
use std::os::fd::OwnedFd;

use crate::tree::{Ino, PageCache};

const NOTIFY_STORE: u32 = 4;
/// A `fuse_out_header` and a `fuse_notify_store_out`.
const HEADER_LEN: u32 = 40;

/// A mount's FUSE device.
pub struct KernelPages(pub OwnedFd);

impl PageCache for KernelPages {
    fn fill(&self, ino: Ino, offset: u64, bytes: &[u8]) -> bool {
        let len = bytes.len() as u32;
        let header = [
            &(HEADER_LEN + len).to_ne_bytes()[..],
            &NOTIFY_STORE.to_ne_bytes(),
            &[0; 8],
            &ino.to_ne_bytes(),
            &offset.to_ne_bytes(),
            &len.to_ne_bytes(),
            &[0; 4],
        ];
        rustix::io::writev(
            &self.0,
            &[IoSlice::new(&header.concat()), IoSlice::new(bytes)],
        )
        .is_ok()
    }
}
