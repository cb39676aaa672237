//! What a shim did last time, in a file that is named after everything that decided it.
//!
//! So no entry is ever invalidated: an edited project or an install leads to another file. What can
//! change besides is what the mount shows, and the inode numbers tell that, because the catalog gives
//! each package its own and never reuses one.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Shim;
use crate::atomic::Draft;
use crate::install;
use crate::launch::{self, Launch, Prepared};
use crate::project::Project;
use crate::trust::Digest;
use crate::unpacked;

/// Changes with the meaning of [`Entry`].
const FORMAT: &str = "1";

#[derive(Serialize, Deserialize)]
pub enum Entry {
    /// The command is neither the project's nor installed.
    System,
    Packaged(Box<PlacedLaunch>),
}

/// A launch, and what its packages' folders were.
#[derive(Serialize, Deserialize)]
pub struct PlacedLaunch {
    pub launch: Launch,
    /// Each with its device and inode number.
    roots: Vec<(PathBuf, (u64, u64))>,
    trees: Vec<PathBuf>,
}

impl Entry {
    /// `None` if a package's folder has gone already.
    pub fn of(prepared: &Prepared) -> Option<Self> {
        let roots = prepared.roots.iter().map(|root| (root, root));
        let prefixes = prepared.prefixes.iter().map(|(name, root)| (name, root));
        // A prefix is recorded as where it should lead: an update may have moved it already.
        let roots =
            (roots.chain(prefixes)).map(|(path, root)| Some((path.clone(), identity(root)?)));
        Some(Self::Packaged(Box::new(PlacedLaunch {
            launch: prepared.launch.clone(),
            roots: roots.collect::<Option<_>>()?,
            trees: prepared.trees.clone(),
        })))
    }
}

impl PlacedLaunch {
    /// Whether every folder is still the same. Holds the unpacked trees.
    pub fn is_still_valid(&self) -> bool {
        self.trees.iter().all(|tree| unpacked::hold(tree).is_ok())
            && self
                .roots
                .iter()
                .all(|(root, recorded)| identity(root) == Some(*recorded))
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path)
        .ok()
        .map(|status| (status.dev(), status.ino()))
}

#[derive(PartialEq)]
pub struct CacheFile(PathBuf);

impl CacheFile {
    /// `None` if something that decides cannot be read.
    pub fn of(shim: &Shim) -> Option<Self> {
        let project = Project::current().ok()?;
        let contents = project.as_ref().map(Project::file_contents);
        let contents = contents.transpose().ok()?;
        // A copy of a project needs a first start too, which makes its shims outlast the original.
        let lock_path = project.map(|it| it.lock_path()).unwrap_or_default();
        let (installed, fuse) = (
            install::state_id(&shim.data).ok()?,
            env::var_os("APKG_FUSE").unwrap_or_default(),
        );
        let mut inputs = vec![
            FORMAT.as_bytes(),
            shim.data.as_os_str().as_bytes(),
            shim.command.as_bytes(),
            installed.as_bytes(),
            fuse.as_bytes(),
            lock_path.as_os_str().as_bytes(),
        ];
        inputs.extend(contents.iter().flatten().map(Vec::as_slice));
        let with_length = |input: &[u8]| [&input.len().to_le_bytes(), input].concat();
        let hash = Digest::of(&Vec::from_iter(inputs.into_iter().map(with_length)).concat());
        Some(Self(
            launch::scratch_path(&shim.data).join(hash.to_string()),
        ))
    }

    pub fn load(&self) -> Option<Entry> {
        serde_json::from_slice(&fs::read(&self.0).ok()?).ok()
    }

    /// A failure only makes the next start slower.
    pub fn save(&self, data: &Path, entry: &Entry) {
        let save = || -> Result<()> {
            let draft = Draft::new(&launch::make_scratch_folder(data)?)?;
            draft.file().write_all(&serde_json::to_vec(entry)?)?;
            Ok(draft.commit_unsynced(&self.0)?)
        };
        if let Err(error) = save() {
            log::info!("cannot write {}: {error:#}", self.0.display());
        }
    }
}
