//! Replacing the server: on request, and after it has died.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::events::Event;
use super::server_start::START_TIMEOUT;
use super::{Keeper, ServerProcess, Shutdown};
use crate::daemon::messages::{ToKeeper, ToServer};

/// The keeper unmounts and exits after this many servers in a row have failed.
const MAX_FAILURES: u32 = 5;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// A crash before this counts as a failure: a resent request may crash the next server too.
const MIN_UPTIME: Duration = Duration::from_secs(1);

impl Keeper {
    /// Replaces `old` with the program now on disk. Returns `old` if that does not start.
    pub(super) fn hand_over(&mut self, old: ServerProcess) -> Result<ServerProcess> {
        let timeout = START_TIMEOUT + self.plan.settings.timeout;
        let new = match self.prepare_server(&self.plan.program.clone(), Some(timeout)) {
            Ok(new) => new,
            Err(error) if error.is::<Shutdown>() => return self.kill_and_fail(old, error),
            Err(error) => {
                log::error!("the running server stays, since a new one failed: {error:#}");
                return Ok(old);
            }
        };
        let drain = !self.can_resend();
        old.send(&ToServer::StopServing { drain }, &[]);
        let deadline = Instant::now() + START_TIMEOUT + 4 * self.plan.settings.timeout;
        let stopped_cleanly = loop {
            match self.next_event(&old, Some(deadline)) {
                Ok(Event::Message(ToKeeper::StoppedServing)) => break true,
                Ok(Event::ServerDied | Event::Deadline) => break false,
                Ok(_) => {}
                Err(error) => {
                    self.kill_and_reap(new);
                    return self.kill_and_fail(old, error);
                }
            }
        };
        self.kill_and_reap(old);
        if drain && !stopped_cleanly {
            self.abort_mounts();
        }
        match self.activate_server(new) {
            Err(error) if !error.is::<Shutdown>() => {
                log::error!("the new server failed: {error:#}");
                self.failures = 1;
                self.restart_with_retries()
            }
            result => result,
        }
    }

    /// Reaps a server that has died, and starts another.
    pub(super) fn restart_after_exit(
        &mut self,
        server: ServerProcess,
        uptime: Duration,
    ) -> Result<ServerProcess> {
        let id = server.id();
        let exit = self.kill_and_reap(server);
        log::warn!("server {id} has died ({exit}); starting another");
        let crashed_early = uptime < MIN_UPTIME && !exit.was_killed();
        self.failures = if crashed_early { self.failures + 1 } else { 0 };
        self.restart_with_retries()
    }

    fn restart_with_retries(&mut self) -> Result<ServerProcess> {
        while self.failures < MAX_FAILURES {
            if !self.can_resend() {
                self.abort_mounts();
            }
            std::thread::sleep(PAUSE_AFTER_FAILURE * self.failures);
            let launch = self.restart.or_running_program();
            let server = self.prepare_server(&launch, Some(START_TIMEOUT));
            match server.and_then(|server| self.activate_server(server)) {
                Err(error) if !error.is::<Shutdown>() => log::error!("a server failed: {error:#}"),
                result => return result,
            }
            self.failures += 1;
        }
        bail!("{MAX_FAILURES} servers in a row have failed, so the mounts are taken down")
    }
}
