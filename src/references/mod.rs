//! What a package refers to, and what those references lead to.
//!
//! The package format has no list of dependencies, so they are found in two steps:
//!
//! 1. [`Inventory`] reads a package's symlinks, programs and scripts, and [`References::find`]
//!    keeps what the package does not satisfy itself. `pack` records the result in the metadata.
//! 2. [`Resolver`] looks each [`Need`] up among some [`Packages`] and on this machine.

mod files;
mod inventory;
pub mod ldconfig;
mod listed;
mod loader;
mod needs;
mod place;
mod record;
mod resolver;
pub mod script;
mod system;
mod tokens;

pub use files::{Directory, Files, linkage_of_file};
pub use inventory::{AbsolutePath, Inventory, PathUse};
pub use listed::ListedPaths;
pub use loader::{Lookup, library_lookups};
pub use needs::{Library, Need, Reach, References};
pub use place::{Contents, PackagePath, Place, root_of};
pub use resolver::{CacheEntry, Dependency, Packages, Resolution, Resolver, Source, Via};
pub use system::System;
