//! Lets a tree reach the kernel's page cache.

use fuser::{INodeNo, Notifier};

use crate::tree::{Ino, PageCache};

/// Failures are not passed on: the kernel asks for what it lacks.
impl PageCache for Notifier {
    fn fill(&self, ino: Ino, content: &[u8]) {
        _ = self.store(INodeNo(ino), 0, content);
    }
}
