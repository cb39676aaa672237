//! What a server serves: a tree for each mount, and the service that the commands reach.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::database_mount::{DatabaseMount, ensure_catalog};
use super::updates;
use crate::daemon::control::Watch;
use crate::daemon::messages::ServerStart;
use crate::daemon::plan::{MountContent, Plan};
use crate::fuse::InodeLifetime;
use crate::service::{Mounts, Service};
use crate::tree::Tree;
use crate::trust::Digest;
use crate::views::{Builtin, View};

/// In the data directory. Its packages belong to the first database.
const UNSIGNED_DIR: &str = "unsigned";

/// All that a server has opened before it gets the mounts.
pub struct ServedTrees {
    pub service: Arc<Service>,
    /// In the order of the plan's mounts.
    pub by_mount: Vec<(Arc<dyn Tree>, InodeLifetime)>,
    pub databases: Vec<Arc<DatabaseMount>>,
    /// The time until the first check for a new catalog.
    pub update_due: Duration,
    points: Vec<PathBuf>,
    views: Vec<Arc<View>>,
}

impl ServedTrees {
    pub fn open(plan: &Plan, start: ServerStart, watch: Watch<'_>) -> Result<Arc<Self>> {
        let (data, generation) = (&plan.settings.data, start.generation);
        let service = Arc::new(Service::open(plan.settings.clone())?);
        let due = service
            .databases()
            .iter()
            .map(|db| updates::due_in(db, start));
        let mut trees = Self {
            update_due: due.min().unwrap_or_default(),
            points: plan
                .specs()
                .iter()
                .map(|spec| spec.visible_point().into())
                .collect(),
            by_mount: Vec::new(),
            databases: Vec::new(),
            views: Vec::new(),
            service,
        };
        for mount in &plan.mounts {
            let view = match &mount.content {
                MountContent::Database(name) => {
                    if start.is_first() {
                        ensure_catalog(&trees.service, name, watch)?;
                    }
                    let unsigned = plan.load_unsigned && trees.databases.is_empty();
                    let unsigned = unsigned.then(|| data.join(UNSIGNED_DIR));
                    let opened = DatabaseMount::open(
                        &trees.service,
                        name,
                        &mount.spec,
                        unsigned,
                        plan,
                        start,
                    )?;
                    trees
                        .by_mount
                        .push((opened.tree.clone(), InodeLifetime::Permanent));
                    trees.databases.push(Arc::new(opened));
                    continue;
                }
                MountContent::File(file) if start.is_first() => View::of_file(file, generation)?,
                // By now the file may be gone or half written, which must not fail the start.
                MountContent::File(file) => View::resume_file(file, generation),
                MountContent::View(name) => {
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
            trees
                .by_mount
                .push((view.clone(), InodeLifetime::PerServer));
            trees.views.push(view);
        }
        Ok(Arc::new(trees))
    }
}

impl Mounts for ServedTrees {
    fn mount_point(&self, database: &str) -> Option<PathBuf> {
        let mount = self.databases.iter().find(|it| it.name == database)?;
        Some(mount.spec.visible_point().to_owned())
    }

    fn all(&self) -> Vec<PathBuf> {
        self.points.clone()
    }

    fn held(&self) -> Result<HashSet<Digest>> {
        let mut held = HashSet::new();
        for mount in &self.databases {
            held.extend(mount.tree.retired_in_use()?);
        }
        Ok(held)
    }

    fn names_changed(&self) {
        self.databases
            .iter()
            .for_each(|it| it.expire_cached_names());
        self.views
            .iter()
            .for_each(|view| view.wait_for_kernel_cache());
    }
}
