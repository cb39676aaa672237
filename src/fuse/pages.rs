//! Lets a tree reach the kernel's page cache.

use fuser::{INodeNo, Notifier};

use crate::tree::{Ino, PageCache};

/// Failures are ignored: the kernel then sends a read request as usual.
impl PageCache for Notifier {
    fn fill(&self, ino: Ino, content: &[u8]) {
        _ = self.store(INodeNo(ino), 0, content);
    }
}
