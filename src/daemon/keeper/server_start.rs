//! The two steps of a server's start: it opens its data, and then it is given the mounts.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::claim::DataDirectoryClaim;
use super::events::Event;
use super::systemd::StartTimeout;
use super::{Keeper, ServerProcess, Shutdown};
use crate::daemon::messages::{ServerStart, StartupStatus, ToKeeper};
use crate::daemon::program::LaunchSpec;
use crate::fuse::Connection;
use crate::service::Progress;

pub(super) const START_TIMEOUT: Duration = Duration::from_secs(30);

impl Keeper {
    /// Starts a server, and waits until it has opened all that it needs.
    pub(super) fn prepare_server(
        &mut self,
        launch: &LaunchSpec,
        timeout: Option<Duration>,
    ) -> Result<ServerProcess> {
        let start = ServerStart {
            generation: self.generation,
            no_inodes_cached: self.generation == 0 && self.serving_lock.was_free,
        };
        self.generation += 1;
        let mut launch = launch.clone();
        // The second round is for a program that had to be copied off a mount.
        for _ in 0..2 {
            let daemon_lock = self.claim.iter().map(DataDirectoryClaim::lock);
            let locks: Vec<_> = daemon_lock.chain([self.serving_lock.as_fd()]).collect();
            let server = ServerProcess::spawn(&launch, &self.plan, start, &locks)?;
            match self.wait_for_reply(server, timeout)? {
                (server, ToKeeper::RestartFromCopy(copy)) => {
                    self.kill_and_reap(server);
                    launch = copy;
                }
                (server, _) => return Ok(server),
            }
        }
        bail!("the data directory lies on an apkg mount; choose another with --data")
    }

    /// Gives a prepared server the mounts and sockets, and waits until it serves them.
    pub(super) fn activate_server(&mut self, server: ServerProcess) -> Result<ServerProcess> {
        if let Err(error) = self.mount_or_resend() {
            return self.kill_and_fail(server, error);
        }
        let sockets = self.claim.as_ref().map(DataDirectoryClaim::sockets);
        server.hand_over(&self.connections, &sockets.unwrap_or_default());
        let (server, reply) = self.wait_for_reply(server, Some(START_TIMEOUT))?;
        if let ToKeeper::Ready(restart) = reply {
            self.restart = restart;
        }
        log::info!("server {} is ready", server.id());
        Ok(server)
    }

    /// Mounts if nothing is mounted, and otherwise has the unanswered requests sent again.
    fn mount_or_resend(&mut self) -> Result<()> {
        if !self.connections.is_empty() {
            return self.resend_requests();
        }
        let Some(claim) = &mut self.claim else {
            bail!(Shutdown);
        };
        if claim.sockets().is_empty() {
            claim.bind_sockets(self.plan.port)?;
        }
        for spec in self.plan.specs() {
            self.connections.push(Connection::accept(spec.mount()?)?);
        }
        Ok(())
    }

    /// Waits for a starting server's next message, and forwards its progress meanwhile.
    ///
    /// On an error the server has been killed.
    fn wait_for_reply(
        &mut self,
        server: ServerProcess,
        timeout: Option<Duration>,
    ) -> Result<(ServerProcess, ToKeeper)> {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let mut start_timeout = StartTimeout::default();
        let error = loop {
            match self.next_event(&server, deadline) {
                Ok(Event::Message(ToKeeper::Failed(cause))) => break anyhow!(cause),
                Ok(Event::Message(ToKeeper::Progress(progress))) => {
                    if matches!(progress, Progress::Bytes { .. }) {
                        start_timeout.note_progress(self.plan.settings.timeout);
                    }
                    if let Some(caller) = &self.events.caller {
                        _ = caller.send(&StartupStatus::Progress(progress), &[]);
                    }
                }
                Ok(Event::Message(reply)) => return Ok((server, reply)),
                Ok(Event::Signal) => {}
                Ok(Event::Deadline) => break anyhow!("the server took too long to start"),
                Ok(Event::ServerDied) => {
                    let exit = self.kill_and_reap(server);
                    bail!("the server ended before it was ready ({exit})")
                }
                Err(error) => break error,
            }
        };
        self.kill_and_fail(server, error)
    }
}
