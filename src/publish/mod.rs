//! Making repositories: keys, packages, releases and mirrors.

mod decisions;
mod delta;
pub mod keys;
pub mod mirror;
pub mod pack;
mod package_file;
mod release;
mod repository;
mod selection;

pub use decisions::{pin, restore, unpin, withdraw};
pub use package_file::PackageFile;
pub use release::publish;
pub use repository::Repository;
