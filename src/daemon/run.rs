//! Gives this process a mount namespace with the packages at `/pkg`, with or without a daemon.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::control::{Client, Watch};
use super::keeper::ServerProcess;
use super::locks::ServingLock;
use super::messages::{ServerStart, SocketKind, ToKeeper};
use super::plan::{MountContent, Plan, PlannedMount, Recording, RunMode};
use super::program::LaunchSpec;
use crate::error::Failure;
use crate::fuse::Connection;
use crate::mounts::{self, MountOptions, MountSpec, table};
use crate::sandbox::{Sandbox, mount_point_of, with_main};
use crate::service::{self, Environment, Request, Response};
use crate::settings::Settings;

/// This process in its own mount namespace, and a server whose mounts it can reach.
pub struct RunNamespace {
    sandbox: Sandbox,
    client: Client,
    /// Each database's name, and where it is mounted.
    databases: Vec<(String, PathBuf)>,
}

impl RunNamespace {
    /// `None` if the daemon has no package tree that this process can see.
    ///
    /// The process must have only one thread.
    pub fn with_daemon(client: Client) -> Result<Option<Self>> {
        let databases = client.describe()?.mount_points();
        if databases.is_empty()
            || !databases
                .iter()
                .all(|(_, point)| table::is_mount_point(point))
        {
            return Ok(None);
        }
        Ok(Some(Self {
            sandbox: Sandbox::enter()?,
            client,
            databases,
        }))
    }

    /// Starts a server outside the namespace. It exits when the namespace's last process has.
    ///
    /// The process must have only one thread.
    pub fn with_own_server(
        settings: Settings,
        verbosity: Vec<String>,
        recording: Option<Recording>,
    ) -> Result<Self> {
        service::check_version(&settings.data)?;
        let plan = private_plan(settings, verbosity, recording)?;
        let serving = ServingLock::take(&plan.settings.data)?;
        let start = ServerStart {
            generation: 0,
            no_inodes_cached: false,
        };
        let mut server = ServerProcess::spawn(&plan.program, &plan, start, &[serving.as_fd()])?;
        server.reap_parent()?;
        wait_for_reply(&server)?;

        let sandbox = Sandbox::enter()?;
        let names: Vec<_> = (plan.settings.databases.iter())
            .map(|db| &*db.name)
            .collect();
        sandbox.make_mount_points(&with_main(&names))?;
        let mut connections = Vec::new();
        for spec in plan.specs() {
            let device = mounts::open_device()?;
            mounts::mount_fuse(&device, &spec.source, &spec.point, spec.options).map_err(
                |error| sandbox.explain(format!("cannot mount {}", spec.point.display()), error),
            )?;
            connections.push(Connection::accept(device)?);
        }
        let (ours, theirs) = UnixStream::pair()?;
        server.hand_over(
            &connections,
            &[(SocketKind::ControlConnection, theirs.as_fd())],
        );
        wait_for_reply(&server)?;
        Ok(Self {
            sandbox,
            client: Client::over(ours, &plan.settings.data),
            databases: (names.iter())
                .map(|&name| (name.into(), mount_point_of(name)))
                .collect(),
        })
    }

    /// Mounts each database over the mount of the same name in `others`.
    pub fn mount_over(&self, others: &[(String, PathBuf)]) -> Result<()> {
        let working_directory = std::env::current_dir();
        for (name, point) in &self.databases {
            for (_, other) in others
                .iter()
                .filter(|(other, at)| other == name && at != point && table::is_mount_point(at))
            {
                self.sandbox
                    .attach(&self.sandbox.clone_mount(point)?, other)?;
            }
        }
        // It may lie in what was just covered.
        _ = working_directory.and_then(std::env::set_current_dir);
        Ok(())
    }

    pub fn environment(
        &self,
        db: Option<&str>,
        names: Vec<String>,
        watch: Watch<'_>,
    ) -> Result<Environment> {
        match self
            .client
            .execute(db, Request::Environment(names), watch)?
        {
            Response::Environment(environment) => Ok(environment),
            _ => bail!("the daemon's answer does not fit; it may be another release"),
        }
    }

    /// Puts the databases under `/pkg`, and the environment's libraries in the loader's cache.
    pub fn mount_packages(self, environment: &Environment) -> Result<()> {
        (self.sandbox).mount_databases(
            &self.databases,
            &environment.database,
            &environment.ld_so_cache,
        )
    }
}

fn private_plan(
    settings: Settings,
    verbosity: Vec<String>,
    recording: Option<Recording>,
) -> Result<Plan> {
    let mounts = settings.databases.iter().map(|database| PlannedMount {
        spec: MountSpec {
            point: mount_point_of(&database.name),
            source: mounts::private_source_of(&settings.data),
            options: MountOptions::default(),
            overlay: None,
        },
        content: MountContent::Database(database.name.clone()),
    });
    Ok(Plan {
        mounts: mounts.collect(),
        settings,
        base: mount_point_of(""),
        port: None,
        load_unsigned: false,
        run_mode: RunMode::Private,
        program: LaunchSpec::as_started()?,
        verbosity,
        recording,
        stops_after_its_users: false,
    })
}

fn wait_for_reply(server: &ServerProcess) -> Result<()> {
    loop {
        match server.receive() {
            // A progress bar needs a thread, and the process must have only one.
            Some(ToKeeper::Progress(_)) => {}
            Some(ToKeeper::Failed(cause)) => bail!(Failure::from_text(&cause)),
            Some(_) => return Ok(()),
            None => bail!("the server ended before it was ready"),
        }
    }
}
