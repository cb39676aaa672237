//! Starting a daemon, in this process or in the background.

use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::control::Watch;
use super::keeper;
use super::layout::Layout;
use super::link::{Link, News};
use super::logfile::LogFile;
use super::plan::{Plan, Tenure};
use super::program::Launch;
use crate::settings::Settings;
use crate::{service, sys};

/// What `apkg mount` asks for.
pub struct Startup {
    pub settings: Settings,
    pub layout: Layout,
    pub port: Option<SocketAddr>,
    pub load_unsigned: bool,
    /// The flags that set the log's level.
    pub verbosity: Vec<String>,
}

impl Startup {
    /// Returns when the mounts are gone again.
    pub fn in_foreground(self) -> Result<()> {
        keeper::run(self.plan(Tenure::Foreground)?, None)
    }

    /// Returns when the mounts answer.
    pub fn in_background(self, watch: Watch<'_>) -> Result<()> {
        let plan = self.plan(Tenure::Background)?;
        let (link, theirs) = Link::pair()?;
        link.send(&plan, &[])?;
        let mut command = plan.command(&plan.program, "keeper");
        let keeper = command.stdin(theirs).stdout(Stdio::null()).spawn();
        let mut keeper = keeper.context("cannot start the daemon")?;
        drop(command);
        loop {
            match link.receive()?.map(|(news, _)| news) {
                Some(News::Progress(progress)) => _ = watch(progress),
                Some(News::Mounted) => return Ok(()),
                Some(News::Failed(cause)) => {
                    _ = keeper.wait();
                    bail!(cause);
                }
                None => bail!(
                    "the daemon ended before it was ready ({})\n  see {}",
                    keeper.wait()?,
                    LogFile::of(&plan.settings.data).path().display()
                ),
            }
        }
    }

    fn plan(self, tenure: Tenure) -> Result<Plan> {
        service::check_version(&self.settings.data)?;
        let (base, mounts) = self.layout.resolve(&self.settings)?;
        Ok(Plan {
            recording: None,
            settings: self.settings,
            base,
            mounts,
            port: self.port,
            load_unsigned: self.load_unsigned,
            tenure,
            program: Launch::as_started()?,
            verbosity: self.verbosity,
        })
    }
}

/// The process that [`Startup::in_background`] starts.
pub fn be_keeper() -> Result<()> {
    sys::close_inherited_descriptors();
    let caller = Arc::new(Link::from_standard_input()?);
    // A closing terminal, or Ctrl-C in it, is nothing to the daemon.
    rustix::process::setsid()?;
    let (plan, _) = caller.receive()?.context("`apkg mount` has gone")?;
    let Err(error) = keeper::run(plan, Some(Arc::clone(&caller))) else {
        return Ok(());
    };
    // The caller reports it if it still waits.
    if (caller.send(&News::Failed(format!("{error:#}")), &[])).is_err() {
        log::error!("{error:#}");
    }
    Ok(())
}
