//! The writable layer that AzusaOS puts over a package tree while it builds packages.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Site;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overlay {
    pub point: PathBuf,
    upper: PathBuf,
    work: PathBuf,
}

impl Overlay {
    /// The overlay on `BASE/DB` that root asks for by making `BASE/.DB-rw`.
    pub fn asked_for(point: &Path) -> Option<Self> {
        let overlay = Self {
            point: point.to_owned(),
            upper: beside(point, "rw"),
            work: beside(point, "work"),
        };
        (rustix::process::geteuid().is_root() && overlay.upper.is_dir()).then_some(overlay)
    }

    /// Where the FUSE mount goes when `point` has an overlay.
    pub fn beneath(point: &Path) -> PathBuf {
        beside(point, "ro")
    }

    pub fn mount(&self, site: &Site) -> Result<()> {
        let mount = || -> io::Result<()> {
            fs::create_dir_all(&self.work)?;
            let layers = [
                ("lowerdir=", &site.point),
                (",upperdir=", &self.upper),
                (",workdir=", &self.work),
            ];
            let mut data = Vec::new();
            for (option, path) in layers {
                data.extend(option.bytes());
                data.extend(escaped(path));
            }
            // An overlay takes none of the restrictions of its layers.
            let (flags, data) = (site.options.flags(), CString::new(data)?);
            rustix::mount::mount(&site.source, &self.point, "overlay", flags, &*data)?;
            Ok(())
        };
        mount().with_context(|| {
            let (upper, point) = (self.upper.display(), self.point.display());
            format!("cannot mount {upper} as an overlay on {point}")
        })
    }

    /// An overlay remembers missing names for ever. Remounting it is what makes it forget.
    pub fn forget_names(&self, site: &Site) -> Result<()> {
        if site.is_shown_in(&super::table::read()?) {
            rustix::mount::mount_remount(&self.point, site.options.flags(), "")
                .with_context(|| format!("cannot remount {}", self.point.display()))?;
        }
        Ok(())
    }
}

fn beside(point: &Path, role: &str) -> PathBuf {
    let database = point.file_name().unwrap_or_default().display();
    point.with_file_name(format!(".{database}-{role}"))
}

fn escaped(path: &Path) -> impl Iterator<Item = u8> {
    path.as_os_str().as_bytes().iter().flat_map(|&byte| {
        let escape = br"\,:".contains(&byte).then_some(b'\\');
        escape.into_iter().chain([byte])
    })
}
