//! The keeper: the small process that owns the mounts, and sees to it that they have a server.
//!
//! It never touches a mount's content, so nothing that happens to a server can hang it.

mod child;
mod doors;
mod events;
mod systemd;

use std::os::fd::AsFd;
use std::process::Child;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::Signal;

use super::link::{Link, News, Order, Report, Start};
use super::locks::ServingLock;
use super::logfile::let_go_of_standard_error;
use super::plan::Plan;
use super::program::Launch;
use crate::fuse::Connection;
use crate::mounts;
use child::Death;
pub use child::ServerProcess;
use doors::Doors;
use events::{Event, Events};

/// So many servers in a row may fail before the keeper gives up.
const MAX_FAILURES: u32 = 5;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// A server that crashes this soon may be meeting a request that will crash the next one too.
const INFANCY: Duration = Duration::from_secs(1);
const START_LIMIT: Duration = Duration::from_secs(30);

/// Not a failure: a signal or the server has ended the daemon.
#[derive(Debug, thiserror::Error)]
#[error("stopped before the mounts were ready")]
struct Stop;

/// Mounts, tells `caller`, and returns when the mounts are gone.
pub fn run(plan: Plan, caller: Option<Arc<Link>>) -> Result<()> {
    let events = Events::new(caller)?;
    std::env::set_current_dir("/")?;
    let doors = Doors::claim(&plan)?;
    let mut keeper = Keeper {
        serving: ServingLock::take(&plan.settings.data)?,
        restart: plan.program.clone(),
        plan,
        events,
        doors: Some(doors),
        connections: Vec::new(),
        generation: 0,
        failures: 0,
        stuck: Vec::new(),
    };
    let result = keeper.start().and_then(|server| match keeper.keep(server) {
        Err(error) if error.is::<Stop>() => Ok(()),
        result => result,
    });
    keeper.clear_up();
    result
}

struct Keeper {
    plan: Plan,
    events: Events,
    /// `None` once the mounts have been detached.
    doors: Option<Doors>,
    serving: ServingLock,
    /// One for each of the plan's mounts.
    connections: Vec<Connection>,
    restart: Launch,
    generation: u64,
    failures: u32,
    /// Killed servers with a thread that waits for a request to be answered.
    stuck: Vec<Child>,
}

impl Keeper {
    fn start(&mut self) -> Result<ServerProcess> {
        mounts::vacate(&self.plan.sites(), &self.plan.settings.data)?;
        // The first server may have a catalog to fetch, which has its own time limit.
        let server = self.prepare(&self.plan.program.clone(), None)?;
        let server = self.put_to_work(server)?;
        log::info!("mounted at {}", self.plan.base.display());
        systemd::notify("READY=1");
        if let Some(caller) = self.events.caller.take() {
            let_go_of_standard_error()?;
            _ = caller.send(&News::Mounted, &[]);
        }
        Ok(server)
    }

    /// Ends only with an error, if only with [`Stop`].
    fn keep(&mut self, mut server: ServerProcess) -> Result<()> {
        let mut since = Instant::now();
        loop {
            if std::mem::take(&mut self.events.asked.update) {
                server.signal(Signal::HUP);
            }
            if std::mem::take(&mut self.events.asked.replace) {
                server = self.replace(server)?;
                continue;
            }
            match self.next(&server, None) {
                Ok(Event::Report(Report::Replace)) => self.events.asked.replace = true,
                Ok(Event::Report(Report::Failed(cause))) => log::error!("{cause}"),
                Ok(Event::ServerDied) => {
                    server = self.mourn(server, since.elapsed())?;
                    since = Instant::now();
                }
                Ok(_) => {}
                Err(error) => return Err(self.dismiss(server, error)),
            }
        }
    }

    /// Hands over to the program now on disk. The old server stays if that does not start.
    fn replace(&mut self, old: ServerProcess) -> Result<ServerProcess> {
        let limit = START_LIMIT + self.plan.settings.timeout;
        let new = match self.prepare(&self.plan.program.clone(), Some(limit)) {
            Ok(new) => new,
            Err(error) if error.is::<Stop>() => return Err(self.dismiss(old, error)),
            Err(error) => {
                log::error!("the running server stays, since a new one failed: {error:#}");
                return Ok(old);
            }
        };
        let finish = !self.can_resend();
        old.send(&Order::Retire { finish }, &[]);
        let deadline = Instant::now() + START_LIMIT + 4 * self.plan.settings.timeout;
        let finished = loop {
            match self.next(&old, Some(deadline)) {
                Ok(Event::Report(Report::Retired)) => break true,
                Ok(Event::ServerDied | Event::Deadline) => break false,
                Ok(_) => {}
                Err(error) => {
                    self.bury(new);
                    return Err(self.dismiss(old, error));
                }
            }
        };
        self.bury(old);
        if finish && !finished {
            self.abort_mounts();
        }
        match self.put_to_work(new) {
            Err(error) if !error.is::<Stop>() => {
                log::error!("the new server failed: {error:#}");
                self.failures = 1;
                self.recover()
            }
            result => result,
        }
    }

    fn mourn(&mut self, server: ServerProcess, age: Duration) -> Result<ServerProcess> {
        let id = server.id();
        let death = self.bury(server);
        log::warn!("server {id} has died ({death}); starting another");
        let crashed_young = age < INFANCY && !death.was_killed();
        self.failures = if crashed_young { self.failures + 1 } else { 0 };
        self.recover()
    }

    fn recover(&mut self) -> Result<ServerProcess> {
        while self.failures < MAX_FAILURES {
            if !self.can_resend() {
                self.abort_mounts();
            }
            std::thread::sleep(PAUSE_AFTER_FAILURE * self.failures);
            let server = self.prepare(&self.restart.or_running_program(), Some(START_LIMIT));
            match server.and_then(|server| self.put_to_work(server)) {
                Err(error) if !error.is::<Stop>() => log::error!("a server failed: {error:#}"),
                result => return result,
            }
            self.failures += 1;
        }
        bail!("{MAX_FAILURES} servers in a row have failed, so the mounts are taken down")
    }

    /// Starts a server, and waits until it has opened all that it needs.
    fn prepare(&mut self, launch: &Launch, limit: Option<Duration>) -> Result<ServerProcess> {
        let first = self.generation == 0;
        let start = Start {
            generation: self.generation,
            afresh: first && self.serving.first,
        };
        self.generation += 1;
        let mut launch = launch.clone();
        // The second round is for a program that had to be copied off a mount.
        for _ in 0..2 {
            let doors = self.doors.iter().map(Doors::lock);
            let locks: Vec<_> = doors.chain([self.serving.as_fd()]).collect();
            let server = ServerProcess::spawn(&launch, &self.plan, start, &locks)?;
            match self.await_step(server, limit)? {
                (server, Report::Moved(copy)) => {
                    self.bury(server);
                    launch = copy;
                }
                (server, _) => return Ok(server),
            }
        }
        bail!("the data directory lies on an apkg mount; choose another with --data")
    }

    /// Gives a prepared server the mounts, and waits until it serves them.
    fn put_to_work(&mut self, server: ServerProcess) -> Result<ServerProcess> {
        if let Err(error) = self.provide_mounts() {
            return Err(self.dismiss(server, error));
        }
        let doors = self.doors.as_ref().map(Doors::sockets).unwrap_or_default();
        server.hand_over(&self.connections, &doors);
        let (server, report) = self.await_step(server, Some(START_LIMIT))?;
        if let Report::Ready(restart) = report {
            self.restart = restart;
        }
        log::info!("server {} is ready", server.id());
        Ok(server)
    }

    fn provide_mounts(&mut self) -> Result<()> {
        if !self.connections.is_empty() {
            return self.resend();
        }
        let Some(doors) = &mut self.doors else {
            bail!(Stop);
        };
        if doors.sockets().is_empty() {
            doors.open(self.plan.port)?;
        }
        for site in self.plan.sites() {
            self.connections.push(Connection::accept(site.attach()?)?);
        }
        Ok(())
    }

    /// Waits for a starting server's next report. A server that fails is buried.
    fn await_step(
        &mut self,
        server: ServerProcess,
        limit: Option<Duration>,
    ) -> Result<(ServerProcess, Report)> {
        let deadline = limit.map(|limit| Instant::now() + limit);
        let error = loop {
            match self.next(&server, deadline) {
                Ok(Event::Report(Report::Failed(cause))) => break anyhow!(cause),
                Ok(Event::Report(Report::Progress(progress))) => {
                    if let Some(caller) = &self.events.caller {
                        _ = caller.send(&News::Progress(progress), &[]);
                    }
                }
                Ok(Event::Report(report)) => return Ok((server, report)),
                Ok(Event::Signal) => {}
                Ok(Event::Deadline) => break anyhow!("the server took too long to start"),
                Ok(Event::ServerDied) => {
                    bail!(
                        "the server ended before it was ready ({})",
                        self.bury(server)
                    )
                }
                Err(error) => break error,
            }
        };
        Err(self.dismiss(server, error))
    }

    /// The next event, after doing what is to be done whenever it comes.
    fn next(&mut self, server: &ServerProcess, deadline: Option<Instant>) -> Result<Event> {
        let event = self.events.next(server, deadline)?;
        let stuck = self.stuck.len();
        self.stuck
            .retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        if self.stuck.len() < stuck {
            // A dying thread can take a last request with it.
            self.resend()?;
        }
        match event {
            _ if self.events.asked.stop => bail!(Stop),
            Event::Report(Report::Stop) => bail!(Stop),
            Event::Report(Report::Detached) => self.close_doors(),
            _ => {}
        }
        Ok(event)
    }

    fn can_resend(&self) -> bool {
        self.connections.iter().all(Connection::can_resend)
    }

    fn resend(&self) -> Result<()> {
        let mut able = self.connections.iter().filter(|each| each.can_resend());
        (able.try_for_each(Connection::resend)).context("cannot bring requests back")
    }

    /// Fails the requests that no server will answer. The next server gets new mounts.
    fn abort_mounts(&mut self) {
        self.connections.clear();
        if self.doors.is_some() {
            mounts::detach_all(self.plan.sites());
        }
    }

    fn bury(&mut self, server: ServerProcess) -> Death {
        Death(server.bury().map_err(|child| self.stuck.push(child)).ok())
    }

    fn dismiss(&mut self, server: ServerProcess, reason: anyhow::Error) -> anyhow::Error {
        self.bury(server);
        reason
    }

    fn clear_up(mut self) {
        systemd::notify("STOPPING=1");
        if self.doors.is_some() && !self.connections.is_empty() {
            self.abort_mounts();
            log::info!("unmounted {}", self.plan.base.display());
        }
        self.close_doors();
    }

    fn close_doors(&mut self) {
        if let Some(doors) = self.doors.take() {
            doors.close();
        }
    }
}
