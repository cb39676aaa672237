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
use crate::settings::DEFAULT_DATABASE;
use crate::sys;
pub use bind::DetachedMount;

/// Where packages expect to be.
const BASE: &str = "/pkg";

/// Proof that this process has a mount namespace of its own.
pub struct Sandbox(namespace::Privilege);

/// Where a database is mounted inside the namespace.
pub fn mount_point_of(database: &str) -> PathBuf {
    Path::new(BASE).join(database)
}

/// The names under `/pkg` for these databases.
pub fn with_main<'a>(names: &[&'a str]) -> Vec<&'a str> {
    let others = names
        .iter()
        .copied()
        .filter(|&name| name != DEFAULT_DATABASE);
    [DEFAULT_DATABASE].into_iter().chain(others).collect()
}

impl Sandbox {
    /// Whether [`Self::enter`] would succeed. The process must have only one thread.
    pub fn is_available() -> bool {
        sys::try_in_child(|| {
            Self::enter()
                .map(drop)
                .map_err(|_| io::Error::from_raw_os_error(libc::EPERM))
        })
        .is_ok()
    }

    /// Fails with [`Refused`](crate::error::ErrorKind::Refused) if the system allows no namespace.
    /// So does any later step that it denies.
    ///
    /// The process must have only one thread.
    pub fn enter() -> Result<Self> {
        namespace::enter().map(Self)
    }

    /// Shows each database's folder under `/pkg`, and adds the libraries of `ld_so_cache` to the
    /// loader's cache. If no database is called `main`, `default` or else the first appears as that too.
    pub fn mount_databases(
        &self,
        databases: &[(String, PathBuf)],
        default: &str,
        ld_so_cache: &[u8],
    ) -> Result<()> {
        let names = with_main(&Vec::from_iter(databases.iter().map(|(name, _)| &**name)));
        let called = |name: &str| databases.iter().find(|(known, _)| known == name);
        let mut clones = Vec::new();
        for &name in &names {
            if let Some((_, folder)) = called(name).or(called(default)).or(databases.first()) {
                clones.push((self.clone_mount(folder)?, name));
            }
        }
        self.make_mount_points(&names)?;
        let libraries = match ld_so_cache {
            [] => Vec::new(),
            cache => ldso::parse(cache)?,
        };
        self.add_libraries(libraries, DEFAULT_DATABASE)?;
        (clones.iter()).try_for_each(|(clone, name)| self.attach(clone, &mount_point_of(name)))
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
    fn add_libraries(&self, libraries: Vec<ldso::Entry>, database: &str) -> Result<()> {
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
