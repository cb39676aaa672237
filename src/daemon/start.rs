//! Starting a daemon, in this process or in the background.

use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::control::Watch;
use super::keeper;
use super::layout::Layout;
use super::logfile::LogFile;
use super::message_socket::MessageSocket;
use super::messages::StartupStatus;
use super::plan::{Plan, RunMode};
use super::program::LaunchSpec;
use crate::error::Failure;
use crate::settings::Settings;
use crate::{service, sys};

/// What `apkg mount` asks for.
pub struct Startup {
    pub settings: Settings,
    pub layout: Layout,
    pub port: Option<SocketAddr>,
    pub load_unsigned: bool,
    /// For a daemon that is started on a program's behalf. A service manager signals it together
    /// with that program, which needs its files to shut down.
    pub stops_after_its_users: bool,
    /// The flags that set the log's level.
    pub verbosity: Vec<String>,
}

impl Startup {
    /// Runs the keeper in this process, and returns after the mounts have been unmounted.
    pub fn in_foreground(self) -> Result<()> {
        keeper::run(self.plan(RunMode::Foreground)?, None)
    }

    /// Starts a keeper process, and returns when the mounts answer.
    pub fn in_background(self, watch: Watch<'_>) -> Result<()> {
        self.start_keeper(false, watch)
    }

    /// As [`Self::in_background`], for a process that goes on to execute a program: that program
    /// must not find a child that it did not start.
    pub fn in_background_as_orphan(self, watch: Watch<'_>) -> Result<()> {
        self.start_keeper(true, watch)
    }

    fn start_keeper(self, as_orphan: bool, watch: Watch<'_>) -> Result<()> {
        let plan = self.plan(RunMode::Background)?;
        let (socket, theirs) = MessageSocket::pair()?;
        socket.send(&plan, &[])?;
        let mut command = plan.command(&plan.program, "keeper");
        command.args(as_orphan.then_some("--orphan"));
        let keeper = command.stdin(theirs).stdout(Stdio::null()).spawn();
        let mut keeper = keeper.context("cannot start the daemon")?;
        drop(command);
        if as_orphan {
            _ = keeper.wait();
        }
        loop {
            match socket.receive()?.map(|(status, _)| status) {
                Some(StartupStatus::Progress(progress)) => _ = watch(progress),
                Some(StartupStatus::Mounted) => return Ok(()),
                Some(StartupStatus::Failed(cause)) => {
                    _ = keeper.wait();
                    bail!(Failure::from_text(&cause));
                }
                None => {
                    let cause =
                        format!("the daemon ended before it was ready ({})", keeper.wait()?);
                    let log = LogFile::of(&plan.settings.data);
                    bail!(Failure::other(cause).hint(format!("see {}", log.path().display())));
                }
            }
        }
    }

    fn plan(self, run_mode: RunMode) -> Result<Plan> {
        service::check_version(&self.settings.data)?;
        let (base, mounts) = self.layout.resolve(&self.settings)?;
        Ok(Plan {
            recording: None,
            stops_after_its_users: self.stops_after_its_users,
            settings: self.settings,
            base,
            mounts,
            port: self.port,
            load_unsigned: self.load_unsigned,
            run_mode,
            program: LaunchSpec::as_started()?,
            verbosity: self.verbosity,
        })
    }
}

/// The entry point of the process that [`Startup::in_background`] starts.
pub fn keeper_main(as_orphan: bool) -> Result<()> {
    sys::close_inherited_descriptors();
    let caller = Arc::new(MessageSocket::from_standard_input()?);
    // Leave the terminal's session, so that its hang-up or Ctrl-C does not reach the daemon.
    match as_orphan {
        true => sys::fork_and_detach()?,
        false => drop(rustix::process::setsid()?),
    }
    let (plan, _) = caller.receive()?.context("`apkg mount` has gone")?;
    let Err(error) = keeper::run(plan, Some(Arc::clone(&caller))) else {
        return Ok(());
    };
    // `apkg mount` prints the error if it is still waiting.
    if (caller.send(&StartupStatus::Failed(format!("{error:#}")), &[])).is_err() {
        log::error!("{error:#}");
    }
    Ok(())
}
