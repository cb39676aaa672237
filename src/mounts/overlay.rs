//! The writable layer that AzusaOS puts over a package tree while it builds packages.

use std::ffi::CString;
use std::fs;
use std::io;
use std::io::ErrorKind::{NotADirectory, NotConnected, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::MountSpec;

/// The directories of an overlayfs mount, apart from its lower layer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overlay {
    pub point: PathBuf,
    upper: PathBuf,
    work: PathBuf,
}

impl Overlay {
    /// The overlay on `BASE/DB` that root asks for by making `BASE/.DB-rw`.
    pub fn if_requested(point: &Path) -> Result<Option<Self>> {
        let overlay = Self {
            point: point.to_owned(),
            upper: hidden_sibling(point, "rw"),
            work: hidden_sibling(point, "work"),
        };
        if !rustix::process::geteuid().is_root() {
            return Ok(None);
        }
        match fs::metadata(&overlay.upper) {
            Ok(upper) => Ok(upper.is_dir().then_some(overlay)),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            // The base is a dead FUSE mount, which hides whatever is in it.
            Err(error) if error.kind() == NotConnected => Ok(None),
            Err(error) => Err(error).context(format!("cannot read {}", overlay.upper.display())),
        }
    }

    /// Where the FUSE mount goes when `point` has an overlay.
    pub fn lower_point(point: &Path) -> PathBuf {
        hidden_sibling(point, "ro")
    }

    pub fn mount(&self, spec: &MountSpec) -> Result<()> {
        let mount = || -> io::Result<()> {
            fs::create_dir_all(&self.work)?;
            let layers = [
                ("lowerdir=", &spec.point),
                (",upperdir=", &self.upper),
                (",workdir=", &self.work),
            ];
            let mut data = Vec::new();
            for (option, path) in layers {
                data.extend(option.bytes());
                data.extend(escaped(path));
            }
            // An overlay does not inherit `nosuid`, `nodev` or `noexec` from its layers.
            let flags = spec.options.flags();
            let mount_with = |extra: &[u8]| -> io::Result<()> {
                let data = CString::new([&data, extra].concat())?;
                Ok(rustix::mount::mount(
                    &spec.source,
                    &self.point,
                    "overlay",
                    flags,
                    &*data,
                )?)
            };
            // Without it, renaming a package's directory is `EXDEV`. A user namespace cannot have it.
            mount_with(b",redirect_dir=on").or_else(|error| {
                log::info!("the overlay cannot rename the directories of packages: {error}");
                mount_with(b"")
            })
        };
        mount().with_context(|| {
            let (upper, point) = (self.upper.display(), self.point.display());
            format!("cannot mount {upper} as an overlay on {point}")
        })
    }

    /// Remounts the overlay. Nothing else makes it drop the missing names that it has cached.
    pub fn drop_cached_names(&self, spec: &MountSpec) -> Result<()> {
        if spec.is_visible_in(&super::table::read()?) {
            rustix::mount::mount_remount(&self.point, spec.options.flags(), "")
                .with_context(|| format!("cannot remount {}", self.point.display()))?;
        }
        Ok(())
    }
}

/// `BASE/.DB-ROLE` for `BASE/DB`.
fn hidden_sibling(point: &Path, role: &str) -> PathBuf {
    let database = point.file_name().unwrap_or_default().display();
    point.with_file_name(format!(".{database}-{role}"))
}

fn escaped(path: &Path) -> impl Iterator<Item = u8> {
    path.as_os_str().as_bytes().iter().flat_map(|&byte| {
        let escape = br"\,:".contains(&byte).then_some(b'\\');
        escape.into_iter().chain([byte])
    })
}
