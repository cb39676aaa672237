//! Reads and writes the versioned JSON files in `DATA/installed`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::atomic;

const FORMAT: u32 = 1;

/// The file's format version is higher than this release knows.
#[derive(Debug, thiserror::Error)]
#[error("a newer release of apkg wrote it; upgrade apkg, or pass another --data")]
pub struct NewerFormat;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    content: T,
}

pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let read = || -> Result<T> {
        let bytes = fs::read(path)?;
        if serde_json::from_slice(&bytes).is_ok_and(|Version { format }| format > FORMAT) {
            return Err(NewerFormat.into());
        }
        let file: Versioned<T> = serde_json::from_slice(&bytes).context(
            "it is damaged; restore it, or remove the folder `installed` and install again",
        )?;
        Ok(file.content)
    };
    read().with_context(|| path.display().to_string())
}

/// Replaces the file atomically, and makes its folder if need be.
pub fn save(path: &Path, content: &impl Serialize) -> Result<()> {
    let write = || -> io::Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        atomic::write(
            path,
            &serde_json::to_vec(&Versioned {
                format: FORMAT,
                content,
            })?,
        )
    };
    write().with_context(|| path.display().to_string())
}

/// The paths in a folder. A missing folder is empty; an unreadable one is an error.
pub fn list_folder(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries.and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()),
    }
    .with_context(|| format!("cannot read {}", folder.display()))
}
