//! The private mount namespace of `apkg run`: the system as it is, and `/pkg` besides.

mod graft;
mod loader;
mod namespace;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::format::ldso;

/// Where packages expect to be.
const BASE: &str = "/pkg";

/// Proof that this process has a mount namespace of its own.
pub struct Sandbox(());

/// A copy of a mount, which is attached nowhere yet.
pub struct Cutting(OwnedFd);

/// Where a database appears inside.
pub fn place_of(database: &str) -> PathBuf {
    Path::new(BASE).join(database)
}

impl Sandbox {
    /// The process must have only one thread.
    pub fn enter() -> Result<Self> {
        namespace::enter().map(Self)
    }

    /// Take these before [`Self::make_places`], which can cover them.
    pub fn cut(&self, mount: &Path) -> Result<Cutting> {
        let cutting = graft::cut(rustix::fs::CWD, mount).map(Cutting);
        cutting.with_context(|| format!("cannot reach {}", mount.display()))
    }

    /// Sees to it that each database has a directory, without creating one outside.
    pub fn make_places(&self, databases: &[&str]) -> Result<()> {
        let make = || -> io::Result<()> {
            if databases.iter().all(|name| place_of(name).is_dir()) {
                return Ok(());
            }
            let working_directory = std::env::current_dir();
            if Path::new(BASE).is_dir() {
                graft::widen(Path::new(BASE), databases)?;
            } else {
                let places: Vec<_> = databases.iter().map(|name| format!("pkg/{name}")).collect();
                graft::widen(Path::new("/"), &places)?;
            }
            // If it cannot be reached by its path, it stays what it was.
            _ = working_directory.and_then(std::env::set_current_dir);
            Ok(())
        };
        make().with_context(|| format!("cannot make {BASE} for the command"))
    }

    /// Has the system's loader know `libraries` after its own.
    ///
    /// Call it before anything is mounted at the place of `database`, which hides its file.
    pub fn add_libraries(&self, libraries: Vec<ldso::Entry>, database: &str) -> Result<()> {
        loader::extend_cache(libraries, &place_of(database))
            .context("cannot add the packages' libraries to /etc/ld.so.cache")
    }

    pub fn plant(&self, cutting: &Cutting, place: &Path) -> Result<()> {
        let planted = place.canonicalize();
        (planted.and_then(|place| graft::attach(&cutting.0, rustix::fs::CWD, &place)))
            .with_context(|| format!("cannot mount {}", place.display()))
    }
}
