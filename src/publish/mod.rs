//! Making repositories: keys, packages, releases and mirrors.

mod decisions;
mod delta;
pub mod download;
pub mod import;
pub mod keys;
pub mod mirror;
pub mod pack;
mod package_file;
mod progress;
mod release;
mod repository;
mod selection;
mod subprocess;
mod trial;
mod versions;

pub use decisions::{pin, restore, unpin, withdraw};
pub use package_file::PackageFile;
pub use progress::{OnProgress, Progress};
pub use release::publish;
pub use repository::Repository;
