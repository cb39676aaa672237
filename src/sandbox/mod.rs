//! The private mount namespace of `apkg run`: the system's files as they are, plus `/pkg`.

mod bind;
mod ld_cache;
mod ldconfig;
mod members;
mod namespace;

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::CWD;

use crate::format::ldso;
pub use bind::DetachedMount;

/// Where packages expect to be.
const BASE: &str = "/pkg";

/// Proof that this process has a mount namespace of its own.
pub struct Sandbox(namespace::Privilege);

/// Where a database is mounted inside the namespace.
pub fn mount_point_of(database: &str) -> PathBuf {
    Path::new(BASE).join(database)
}

impl Sandbox {
    /// Fails with [`Refused`](crate::error::ErrorKind::Refused) if the system allows no namespace.
    /// So does any later step that it denies.
    ///
    /// The process must have only one thread.
    pub fn enter() -> Result<Self> {
        namespace::enter().map(Self)
    }

    /// Call this before [`Self::make_mount_points`], which can hide the mount.
    pub fn clone_mount(&self, mount: &Path) -> Result<DetachedMount> {
        DetachedMount::clone_of(CWD, mount)
            .map_err(|error| self.explain(format!("cannot reach {}", mount.display()), error))
    }

    /// Gives each database a directory under `/pkg`, without creating one outside the namespace.
    pub fn make_mount_points(&self, databases: &[&str]) -> Result<()> {
        let make = || -> io::Result<()> {
            if databases.iter().all(|name| mount_point_of(name).is_dir()) {
                return Ok(());
            }
            let working_directory = std::env::current_dir();
            if Path::new(BASE).is_dir() {
                bind::add_directories(Path::new(BASE), databases)?;
            } else {
                let points: Vec<_> = databases.iter().map(|name| format!("pkg/{name}")).collect();
                bind::add_directories(Path::new("/"), &points)?;
            }
            // If it cannot be reached by its path, it stays what it was.
            _ = working_directory.and_then(std::env::set_current_dir);
            Ok(())
        };
        make().map_err(|error| self.explain(format!("cannot make {BASE} for the command"), error))
    }

    /// Adds `libraries` to the loader's cache, after the system's. They stay there when the system
    /// runs `ldconfig`.
    ///
    /// Call it before `database` is attached: the new cache is stored under that mount point. The
    /// process must have only one thread.
    pub fn add_libraries(&self, libraries: Vec<ldso::Entry>, database: &str) -> Result<()> {
        let add = || match ld_cache::MergedCache::mount(libraries, &mount_point_of(database))? {
            Some(cache) => ldconfig::start_watcher(cache),
            None => Ok(()),
        };
        let step = "cannot add the packages' libraries to /etc/ld.so.cache";
        add().map_err(|error| match error.downcast() {
            Ok(error) => self.explain(step, error),
            Err(error) => error.context(step),
        })
    }

    pub fn attach(&self, mount: &DetachedMount, point: &Path) -> Result<()> {
        (point.canonicalize())
            .and_then(|point| mount.attach(CWD, &point))
            .map_err(|error| self.explain(format!("cannot mount {}", point.display()), error))
    }

    /// The failure of a step that needs the right to mount, with advice if that was denied.
    pub fn explain(&self, step: impl Display, error: io::Error) -> anyhow::Error {
        self.0.explain(step, error).into()
    }
}
