//! The keeper: the small process that owns the mounts, and keeps a server running for them.
//!
//! It never reads from a mount, so a server that hangs or dies cannot block it.

mod claim;
mod events;
mod handover;
mod server_process;
mod server_start;
mod systemd;

use std::process::Child;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use rustix::process::Signal;

use super::locks::ServingLock;
use super::logfile::close_standard_error;
use super::message_socket::MessageSocket;
use super::messages::{StartupStatus, ToKeeper};
use super::plan::Plan;
use super::program::LaunchSpec;
use crate::fuse::Connection;
use crate::mounts;
use claim::DataDirectoryClaim;
use events::{Event, Events};
use server_process::ServerExit;
pub use server_process::ServerProcess;

/// A signal or the server has told the daemon to exit. This is a failure only during the start.
#[derive(Debug, thiserror::Error)]
#[error("stopped before the mounts were ready")]
struct Shutdown;

/// Mounts, tells `caller` that the mounts are ready, and returns after they have been unmounted.
pub fn run(plan: Plan, caller: Option<Arc<MessageSocket>>) -> Result<()> {
    let events = Events::new(caller)?;
    std::env::set_current_dir("/")?;
    let claim = DataDirectoryClaim::acquire(&plan)?;
    let mut keeper = Keeper {
        serving_lock: ServingLock::take(&plan.settings.data)?,
        restart: plan.program.clone(),
        plan,
        events,
        claim: Some(claim),
        connections: Vec::new(),
        generation: 0,
        failures: 0,
        unreaped: Vec::new(),
    };
    let started = keeper.start_first_server();
    let result = started.and_then(|server| match keeper.supervise(server) {
        Err(error) if error.is::<Shutdown>() => Ok(()),
        result => result,
    });
    keeper.shut_down();
    result
}

/// The state that outlives each server.
struct Keeper {
    plan: Plan,
    events: Events,
    /// `None` once the mounts have been detached.
    claim: Option<DataDirectoryClaim>,
    serving_lock: ServingLock,
    /// One for each of the plan's mounts.
    connections: Vec<Connection>,
    /// The program to start after a crash.
    restart: LaunchSpec,
    /// How many servers have been started.
    generation: u64,
    /// How many servers in a row have failed.
    failures: u32,
    /// Killed servers with a thread that waits in the kernel for a request to be answered.
    unreaped: Vec<Child>,
}

impl Keeper {
    fn start_first_server(&mut self) -> Result<ServerProcess> {
        mounts::prepare_mount_points(&self.plan.specs(), &self.plan.settings.data)?;
        // The first server may have a catalog to fetch, which has its own time limit.
        let server = self.prepare_server(&self.plan.program.clone(), None)?;
        let server = self.activate_server(server)?;
        log::info!("mounted at {}", self.plan.base.display());
        systemd::notify("READY=1");
        if let Some(caller) = self.events.caller.take() {
            close_standard_error()?;
            _ = caller.send(&StartupStatus::Mounted, &[]);
        }
        Ok(server)
    }

    /// The main loop: forwards signals, and replaces the server on request or when it dies.
    ///
    /// A normal end is the error [`Shutdown`].
    fn supervise(&mut self, mut server: ServerProcess) -> Result<()> {
        let mut started = Instant::now();
        loop {
            if std::mem::take(&mut self.events.pending.update) {
                server.signal(Signal::HUP);
            }
            if std::mem::take(&mut self.events.pending.handover) {
                server = self.hand_over(server)?;
                continue;
            }
            match self.next_event(&server, None) {
                Ok(Event::Message(ToKeeper::HandoverRequested)) => {
                    self.events.pending.handover = true;
                }
                Ok(Event::Message(ToKeeper::Failed(cause))) => log::error!("{cause}"),
                Ok(Event::ServerDied) => {
                    server = self.restart_after_exit(server, started.elapsed())?;
                    started = Instant::now();
                }
                Ok(_) => {}
                Err(error) => return self.kill_and_fail(server, error),
            }
        }
    }

    /// Waits for an event. Handles those that mean the same in every state: a request to shut
    /// down, detached mounts, and the exit of an unreaped server.
    fn next_event(&mut self, server: &ServerProcess, deadline: Option<Instant>) -> Result<Event> {
        let event = self.events.next(server, deadline)?;
        let unreaped = self.unreaped.len();
        self.unreaped
            .retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        if self.unreaped.len() < unreaped {
            // One of its threads may have read a request after the last resend.
            self.resend_requests()?;
        }
        let is_mounted = self.events.caller.is_none() && !self.connections.is_empty();
        if self.plan.stops_after_its_users
            && is_mounted
            && std::mem::take(&mut self.events.pending.stop)
        {
            // The server finds out when that is.
            server.signal(Signal::TERM);
        }
        match event {
            _ if self.events.pending.stop => bail!(Shutdown),
            Event::Message(ToKeeper::Shutdown) => bail!(Shutdown),
            Event::Message(ToKeeper::Detached) => self.release_claim(),
            _ => {}
        }
        Ok(event)
    }

    fn can_resend(&self) -> bool {
        self.connections.iter().all(Connection::can_resend)
    }

    /// Has the kernel queue again the requests that an earlier server read and did not answer.
    fn resend_requests(&self) -> Result<()> {
        let mut able = self.connections.iter().filter(|each| each.can_resend());
        (able.try_for_each(Connection::resend)).context("cannot have the kernel resend requests")
    }

    /// Closes the connections, which fails their requests. The next server gets new mounts.
    fn abort_mounts(&mut self) {
        self.connections.clear();
        if self.claim.is_some() {
            mounts::detach_all(self.plan.specs());
        }
    }

    fn kill_and_reap(&mut self, server: ServerProcess) -> ServerExit {
        let status = server.kill_and_reap();
        ServerExit(status.map_err(|child| self.unreaped.push(child)).ok())
    }

    fn kill_and_fail<T>(&mut self, server: ServerProcess, error: anyhow::Error) -> Result<T> {
        self.kill_and_reap(server);
        Err(error)
    }

    fn shut_down(mut self) {
        systemd::notify("STOPPING=1");
        if self.claim.is_some() && !self.connections.is_empty() {
            self.abort_mounts();
            log::info!("unmounted {}", self.plan.base.display());
        }
        self.release_claim();
    }

    fn release_claim(&mut self) {
        if let Some(claim) = self.claim.take() {
            claim.release();
        }
    }
}
