//! Files of other programs, and our catalog in their formats, as read-only trees.
//!
//! A format contributes a reader in `format/` and a small tree of [`node::Node`]s in [`layout`].
//! Names, inode numbers, reloading and permissions are the same for all, and are handled here.

mod builtin;
mod file_source;
mod inodes;
mod layout;
mod naming;
mod node;
mod snapshot;
#[cfg(test)]
mod tests;
mod view;
mod watcher;

pub use builtin::Builtin;
pub use view::View;
