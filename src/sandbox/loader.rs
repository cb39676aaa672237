//! The system's loader reads only `/etc/ld.so.cache`, so inside that is one with more entries.

use std::fs;
use std::io;
use std::path::Path;

use anyhow::Result;
use rustix::fs::CWD;

use super::graft::{self, Cover};
use crate::format::ldso;

const CACHE: &str = "/etc/ld.so.cache";

/// The new file is kept on a filesystem in memory, which is mounted on `hideout`.
pub fn extend_cache(libraries: Vec<ldso::Entry>, hideout: &Path) -> Result<()> {
    let system = match fs::read(CACHE) {
        // Without a cache the system's loader is not glibc's, and would not read ours.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => ldso::parse(&file?)?,
    };
    let cover = Cover::over(hideout)?;
    let file = cover.path().join("ld.so.cache");
    fs::write(&file, ldso::write(system.into_iter().chain(libraries)))?;
    rustix::fs::chmod(&file, 0o444.into())?;
    Ok(graft::attach(
        &graft::cut(CWD, &file)?,
        CWD,
        Path::new(CACHE),
    )?)
}
