//! Turns what the user asks of `apkg mount` into the list of mounts.

use std::collections::HashSet;
use std::fs;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};

use super::plan::{MountContent, PlannedMount};
use crate::error::{Failure, WithHint};
use crate::mounts::{MountOptions, MountSpec, Overlay, source_of};
use crate::remote::Remote;
use crate::settings::{DatabaseSettings, Settings};
use crate::views::Builtin;

/// Which mounts the user asks for, and where.
pub struct Layout {
    pub base: PathBuf,
    /// Mount the first database on `base` itself, and nothing else.
    pub direct: bool,
    pub builtin_views: bool,
    /// Names under `base`, and the files to show there.
    pub views: Vec<(String, PathBuf)>,
    pub options: MountOptions,
}

impl Layout {
    /// Creates the base and the data directory. Returns the base's canonical path and the mounts.
    pub(super) fn resolve(&self, settings: &Settings) -> Result<(PathBuf, Vec<PlannedMount>)> {
        let data = make_directory(&settings.data)
            .map_err(|error| anyhow!("data directory {error:#}"))
            .hint("choose another with --data")?;
        let base = make_directory(&self.base).hint("mount on a directory that you can write to")?;
        let mounts = match settings.databases.first() {
            Some(database) if self.direct => vec![self.direct_mount(&base, database, settings)?],
            _ => self.mounts_under(&base, settings)?,
        };
        let mut points = HashSet::new();
        for PlannedMount { spec, .. } in &mounts {
            let point = spec.visible_point().display();
            if !points.insert(spec.visible_point()) {
                let cause = format!("two mounts are to go on {point}");
                bail!(Failure::other(cause).hint("give one of them another name"));
            }
            let mirrors = settings.databases.iter().flat_map(|db| &db.mirrors);
            let mirrors = mirrors.filter_map(|mirror| fs::canonicalize(mirror).ok());
            if let Some(needed) = mirrors.chain([data.clone()]).find(|path| spec.covers(path)) {
                let needed = needed.display();
                let cause = format!("a mount on {point} would hide {needed} from its own daemon");
                bail!(Failure::other(cause).hint("move one of them"));
            }
        }
        Ok((base, mounts))
    }

    fn direct_mount(
        &self,
        point: &Path,
        database: &DatabaseSettings,
        settings: &Settings,
    ) -> Result<PlannedMount> {
        // mount(8) compares the source to decide whether a line of fstab is mounted already.
        let mirrors = Remote::new(&database.mirrors, settings.timeout)?.mirrors();
        let spec = MountSpec {
            point: point.to_owned(),
            source: mirrors.into_iter().next().context("no repository")?,
            options: self.options,
            overlay: None,
        };
        let content = MountContent::Database(database.name.clone());
        Ok(PlannedMount { spec, content })
    }

    fn mounts_under(&self, base: &Path, settings: &Settings) -> Result<Vec<PlannedMount>> {
        let source = source_of(&settings.data);
        let spec = |name: &str, options| MountSpec {
            point: base.join(name),
            source: source.clone(),
            options,
            overlay: None,
        };
        let mut mounts = Vec::new();
        for DatabaseSettings { name, .. } in &settings.databases {
            let mut spec = spec(name, self.options);
            spec.overlay = Overlay::if_requested(&spec.point)?;
            if spec.overlay.is_some() {
                spec.point = Overlay::lower_point(&spec.point);
            }
            let content = MountContent::Database(name.clone());
            mounts.push(PlannedMount { spec, content });
        }
        let view = |name: &str, content| PlannedMount {
            spec: spec(name, self.options.without_privileges()),
            content,
        };
        for (name, file) in &self.views {
            mounts.push(view(name, MountContent::File(path::absolute(file)?)));
        }
        for name in Builtin::ALL.map(Builtin::name) {
            // A database or `--view` of the same name replaces the built-in view.
            let taken = mounts
                .iter()
                .any(|it| it.spec.visible_point().ends_with(name));
            if self.builtin_views && !taken {
                mounts.push(view(name, MountContent::View(name.to_owned())));
            }
        }
        Ok(mounts)
    }
}

fn make_directory(path: &Path) -> Result<PathBuf> {
    let make = || -> Result<PathBuf> {
        // Canonicalize first: that works on a dead FUSE mount, where `create_dir_all` fails.
        let found = fs::canonicalize(path).or_else(|_| {
            fs::create_dir_all(path)?;
            fs::canonicalize(path)
        })?;
        if found.to_str().is_none() {
            bail!("its path is not UTF-8 text");
        }
        Ok(found)
    };
    make().with_context(|| path.display().to_string())
}
