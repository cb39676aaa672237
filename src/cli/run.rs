//! `apkg run`, and the hidden command that finishes its work in a new process.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueHint};

use super::{Context, Exit, Usage};
use crate::daemon::{Client, RunNamespace};
use crate::launch::{self, Handoff, Launcher, MountDuration, NamespaceUse};
use crate::name::Platform;
use crate::project::Project;
use crate::sandbox::Sandbox;
use crate::service::Request;

/// Run a command with the project's tools, or with the named packages, without installing or root
///
/// It needs no mount and leaves none behind. With names, the command also sees every package under
/// /pkg/main. Without FUSE, or with APKG_FUSE=off, the packages are unpacked first.
#[derive(Args)]
#[command(after_help = "\
Examples:
  apkg run --locked -- make test    # in CI, with the tools of apkg.lock
  apkg run node@22 -- node --version
  apkg run python git -- bash")]
pub struct Run {
    /// The packages [default: the project's tools; outside a project, the installed packages]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Fail if apkg.lock is missing or out of date, instead of writing it
    #[arg(long, conflicts_with = "names")]
    locked: bool,
    /// Do without a namespace, and so without /pkg; in one, sudo and ssh do not work
    #[arg(long)]
    no_namespace: bool,
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self, context: &Context) -> Result<()> {
        let (command, arguments) = split_command(&self.command)?;
        context.refuse_other_channel()?;
        let project = match (self.locked, self.names.is_empty()) {
            (true, _) => Some(Project::required()?),
            (false, true) => Project::current()?,
            (false, false) => None,
        };
        let mut namespace = match self.no_namespace {
            true => NamespaceUse::Never,
            false => NamespaceUse::IfNeeded,
        };
        let request = match project {
            Some(project) => {
                let lock = super::project::usable_lock(context, &project, !self.locked)?;
                Request::LockedEnvironment(lock.packages_for(Platform::host()).cloned().collect())
            }
            None if self.no_namespace || !Sandbox::is_available() => {
                Request::Environment(self.names)
            }
            None if launch::can_use_fuse(&context.options.data()?)? => {
                let launch = launch_in(enter_namespace(context)?, context, self.names)?;
                return Err(launch.execute(command, arguments));
            }
            None => {
                namespace = NamespaceUse::Always;
                Request::Environment(self.names)
            }
        };
        let launcher = launcher(context)?;
        let duration = MountDuration::WhileCommandRuns;
        let prepared =
            context.with_progress(|watch| launcher.prepare(request, namespace, duration, watch))?;
        Err(Exit(prepared.run(command, arguments, false)?).into())
    }
}

/// Executes a command as a file from another apkg process says.
#[derive(Args)]
#[command(hide = true)]
pub struct Launch {
    file: PathBuf,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Launch {
    pub fn run(self) -> Result<()> {
        let (command, arguments) = split_command(&self.command)?;
        Err(Handoff::execute(&self.file, command, arguments))
    }
}

pub fn launcher(context: &Context) -> Result<Launcher<'_>> {
    let options = &context.options;
    Ok(Launcher {
        data: options.data()?,
        db: options.db.clone(),
        settings: Box::new(|| options.settings()),
        verbosity: super::daemon::verbosity(options),
    })
}

/// Enters a namespace with the daemon's mounts, or else with those of a server of its own.
fn enter_namespace(context: &Context) -> Result<RunNamespace> {
    let options = &context.options;
    match Client::if_running(&options.data()?, RunNamespace::with_daemon)?.flatten() {
        Some(namespace) => Ok(namespace),
        None => RunNamespace::with_own_server(
            options.settings()?,
            super::daemon::verbosity(options),
            None,
        ),
    }
}

/// Mounts the packages at `/pkg` in the namespace.
pub fn launch_in(
    namespace: RunNamespace,
    context: &Context,
    names: Vec<String>,
) -> Result<launch::Launch> {
    let db = context.options.db.as_deref();
    let environment = context.with_progress(|watch| namespace.environment(db, names, watch))?;
    namespace.mount_packages(&environment)?;
    Ok(launch::Launch::at_pkg(
        &context.options.data()?,
        &environment,
    ))
}

pub fn split_command(words: &[OsString]) -> Result<(&OsStr, &[OsString])> {
    let (command, arguments) = words
        .split_first()
        .ok_or(Usage("a command must follow `--`".into()))?;
    Ok((command, arguments))
}
