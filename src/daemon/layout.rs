//! Turns what the user asks of `apkg mount` into the list of mounts.

use std::collections::HashSet;
use std::fs;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};

use super::plan::{Mount, Shows};
use crate::mounts::{MountOptions, Overlay, Site, source_of};
use crate::remote::Remote;
use crate::settings::{DatabaseSettings, Settings};
use crate::views::Builtin;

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
    /// Creates the base and the data directory. Returns the base's true path and the mounts.
    pub(super) fn resolve(&self, settings: &Settings) -> Result<(PathBuf, Vec<Mount>)> {
        let data = make_directory(&settings.data)
            .map_err(|error| anyhow!("data directory {error:#}\n  choose another with --data"))?;
        let base = make_directory(&self.base)
            .map_err(|error| anyhow!("{error:#}\n  mount on a directory that you can write to"))?;
        let mounts = match settings.databases.first() {
            Some(database) if self.direct => vec![self.direct(&base, database, settings)?],
            _ => self.under(&base, settings)?,
        };
        let mut points = HashSet::new();
        for Mount { site, .. } in &mounts {
            let point = site.shown_at().display();
            if !points.insert(site.shown_at()) {
                bail!("two mounts are to go on {point}\n  give one of them another name");
            }
            let mirrors = settings.databases.iter().flat_map(|db| &db.mirrors);
            let mirrors = mirrors.filter_map(|mirror| fs::canonicalize(mirror).ok());
            if let Some(needed) = mirrors.chain([data.clone()]).find(|path| site.covers(path)) {
                let needed = needed.display();
                bail!(
                    "a mount on {point} would hide {needed} from its own daemon\n  move one of them"
                );
            }
        }
        Ok((base, mounts))
    }

    fn direct(
        &self,
        point: &Path,
        database: &DatabaseSettings,
        settings: &Settings,
    ) -> Result<Mount> {
        // mount(8) tells by the source whether a line of fstab is mounted already.
        let mirrors = Remote::new(&database.mirrors, settings.timeout)?.mirrors();
        let site = Site {
            point: point.to_owned(),
            source: mirrors.into_iter().next().context("no repository")?,
            options: self.options,
            overlay: None,
        };
        let shows = Shows::Database(database.name.clone());
        Ok(Mount { site, shows })
    }

    fn under(&self, base: &Path, settings: &Settings) -> Result<Vec<Mount>> {
        let source = source_of(&settings.data);
        let site = |name: &str, options| Site {
            point: base.join(name),
            source: source.clone(),
            options,
            overlay: None,
        };
        let mut mounts = Vec::new();
        for DatabaseSettings { name, .. } in &settings.databases {
            let mut site = site(name, self.options);
            site.overlay = Overlay::asked_for(&site.point);
            if site.overlay.is_some() {
                site.point = Overlay::beneath(&site.point);
            }
            let shows = Shows::Database(name.clone());
            mounts.push(Mount { site, shows });
        }
        let view = |name: &str, shows| Mount {
            site: site(name, self.options.without_privileges()),
            shows,
        };
        for (name, file) in &self.views {
            mounts.push(view(name, Shows::File(path::absolute(file)?)));
        }
        for name in Builtin::ALL.map(Builtin::name) {
            // The user's own use of a name wins.
            let taken = mounts.iter().any(|it| it.site.shown_at().ends_with(name));
            if self.builtin_views && !taken {
                mounts.push(view(name, Shows::View(name.to_owned())));
            }
        }
        Ok(mounts)
    }
}

fn make_directory(path: &Path) -> Result<PathBuf> {
    let make = || -> Result<PathBuf> {
        // Finding the true path asks nothing of a dead mount, as creating it would.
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
