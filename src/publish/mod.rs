//! Making repositories: keys, packages and releases.

mod decisions;
mod delta;
pub mod keys;
pub mod pack;
mod package_file;
mod release;
mod repository;
mod selection;

pub use decisions::{pin, restore, unpin, withdraw};
pub use release::publish;
pub use repository::Repository;
