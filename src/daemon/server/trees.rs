//! What a server serves: a tree for each mount, and the service that the commands reach.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::packages::{Packages, ensure_catalog};
use super::updates;
use crate::daemon::control::Watch;
use crate::daemon::link::Start;
use crate::daemon::plan::{Plan, Shows};
use crate::fuse::Content;
use crate::service::{Mounts, Service};
use crate::tree::Tree;
use crate::trust::Digest;
use crate::views::{Builtin, View};

/// In the data directory. Its packages belong to the first database.
const UNSIGNED: &str = "unsigned";

pub struct Trees {
    pub service: Arc<Service>,
    /// In the order of the plan's mounts.
    pub each: Vec<(Arc<dyn Tree>, Content)>,
    pub packages: Vec<Arc<Packages>>,
    /// When to check for updates first.
    pub update_due: Duration,
    points: Vec<PathBuf>,
    views: Vec<Arc<View>>,
}

impl Trees {
    pub fn open(plan: &Plan, start: Start, watch: Watch<'_>) -> Result<Arc<Self>> {
        let (data, generation) = (&plan.settings.data, start.generation);
        let service = Arc::new(Service::open(plan.settings.clone())?);
        let due = service
            .databases()
            .iter()
            .map(|db| updates::due_in(db, start));
        let mut trees = Self {
            update_due: due.min().unwrap_or_default(),
            points: plan
                .sites()
                .iter()
                .map(|site| site.shown_at().into())
                .collect(),
            each: Vec::new(),
            packages: Vec::new(),
            views: Vec::new(),
            service,
        };
        for mount in &plan.mounts {
            let view = match &mount.shows {
                Shows::Database(name) => {
                    if start.is_first() {
                        ensure_catalog(&trees.service, name, watch)?;
                    }
                    let unsigned = plan.load_unsigned && trees.packages.is_empty();
                    let unsigned = unsigned.then(|| data.join(UNSIGNED));
                    let opened = Packages::open(
                        &trees.service,
                        name,
                        &mount.site,
                        unsigned,
                        plan.recording.as_ref(),
                        start,
                    )?;
                    trees.each.push((opened.tree.clone(), Content::Lasting));
                    trees.packages.push(Arc::new(opened));
                    continue;
                }
                Shows::File(file) if start.is_first() => View::of_file(file, generation)?,
                // By now the file may be gone or half written, which must not cost the mounts.
                Shows::File(file) => View::resume_file(file, generation),
                Shows::View(name) => {
                    let view = Builtin::ALL.into_iter().find(|view| view.name() == name);
                    let view = view.with_context(|| format!("this release has no view {name}"))?;
                    View::builtin(
                        view,
                        trees.service.database(None)?.clone(),
                        data,
                        generation,
                    )
                }
            };
            let view = Arc::new(view);
            trees.each.push((view.clone(), Content::Passing));
            trees.views.push(view);
        }
        Ok(Arc::new(trees))
    }
}

impl Mounts for Trees {
    fn mount_point(&self, database: &str) -> Option<PathBuf> {
        let packages = self.packages.iter().find(|it| it.name == database)?;
        Some(packages.site.shown_at().to_owned())
    }

    fn all(&self) -> Vec<PathBuf> {
        self.points.clone()
    }

    fn held(&self) -> Result<HashSet<Digest>> {
        let mut held = HashSet::new();
        for packages in &self.packages {
            held.extend(packages.tree.retired_in_use()?);
        }
        Ok(held)
    }

    fn names_changed(&self) {
        self.packages.iter().for_each(|it| it.show_names());
        self.views.iter().for_each(|view| view.settle());
    }
}
