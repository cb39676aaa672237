//! A server from the moment that it has the mounts: what it listens to, and how it ends.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGUSR2};
use signal_hook::iterator::Signals;

use super::packages::Packages;
use super::trees::Trees;
use super::updates::Updates;
use crate::daemon::control::{Daemon, Description, Desk, Reception, port, socket};
use crate::daemon::link::{Door, Link, Order, Report};
use crate::daemon::logfile::let_go_of_standard_error;
use crate::daemon::plan::{Plan, Tenure};
use crate::fuse::{Connection, Session};
use crate::mounts::{self, IfBusy, table};

/// How long running commands get to reach a point where they can stop.
const WIND_DOWN_LIMIT: Duration = Duration::from_secs(5);

enum Event {
    Signal(i32),
    Retire { finish: bool },
    KeeperGone,
    SessionEnded(io::Result<()>),
    MountsChanged,
    Unmount(IfBusy, SyncSender<Result<()>>),
}

pub struct Running {
    plan: Arc<Plan>,
    trees: Arc<Trees>,
    keeper: Arc<Link>,
    sessions: Vec<Session>,
    events: (SyncSender<Event>, Receiver<Event>),
    reception: Reception,
    desk: Arc<Desk>,
    /// Present while the mounts are in the file tree, and this is the data directory's daemon.
    updates: Option<Updates>,
}

impl Running {
    pub fn start(
        plan: Plan,
        trees: Arc<Trees>,
        connections: Vec<Connection>,
        keeper: Arc<Link>,
    ) -> Result<Self> {
        let (plan, events) = (Arc::new(plan), mpsc::sync_channel(16));
        let mut sessions = Vec::new();
        for (connection, (tree, content)) in connections.iter().zip(trees.each.clone()) {
            let events = events.0.clone();
            let ended = move |result| _ = events.send(Event::SessionEnded(result));
            sessions.push(Session::start(connection, tree, content, ended)?);
        }
        let front = Arc::new(Front {
            plan: Arc::clone(&plan),
            events: events.0.clone(),
            keeper: rustix::process::getppid(),
        });
        let running = Self {
            desk: Desk::new(Arc::clone(&trees.service), front),
            reception: Reception::new()?,
            plan,
            trees,
            keeper,
            sessions,
            events,
            updates: None,
        };
        running.mount_overlays()?;
        if running.plan.tenure != Tenure::Command {
            running.trees.service.attach(&running.trees);
        }
        Ok(running)
    }

    /// Serves until the daemon's work is over, or a successor is to have it.
    pub fn run(mut self, doors: Vec<(Door, OwnedFd)>, signals: Signals) -> Result<()> {
        if self.plan.tenure != Tenure::Foreground {
            let_go_of_standard_error()?;
        }
        self.watch_keeper_and(signals)?;
        for (door, socket) in doors {
            self.open(door, socket)?;
        }
        let mut sessions = self.sessions.len();
        let mut orphaned = false;
        while sessions > 0 {
            match self.events.1.recv()? {
                Event::Signal(SIGHUP) => self.updates.iter().for_each(Updates::check_now),
                Event::Signal(SIGUSR2) if orphaned => {
                    log::error!("no handover without the keeper; unmount, and mount again");
                }
                Event::Signal(SIGUSR2) => self.tell_keeper(&Report::Replace),
                Event::Signal(_) => break,
                Event::Retire { finish } => return self.retire(finish),
                Event::KeeperGone => orphaned = true,
                Event::SessionEnded(result) => {
                    result.context("a mount's session failed")?;
                    sessions -= 1;
                }
                Event::MountsChanged if !is_mounted(&self.plan)? => self.detach(),
                Event::MountsChanged => {}
                Event::Unmount(if_busy, answer) => {
                    let result = self.unmount(if_busy);
                    let over = result.is_ok() && if_busy == IfBusy::Fail;
                    _ = answer.send(result);
                    if over {
                        break;
                    }
                }
            }
        }
        self.detach();
        self.desk.wind_down(Instant::now() + WIND_DOWN_LIMIT);
        self.tell_keeper(&Report::Stop);
        Ok(())
    }

    fn mount_overlays(&self) -> Result<()> {
        let table = table::read()?;
        for site in self.plan.sites() {
            if let (Some(overlay), [_]) = (&site.overlay, &*site.mounts_in(&table)) {
                overlay.mount(site)?;
            }
        }
        Ok(())
    }

    fn open(&mut self, door: Door, socket: OwnedFd) -> Result<()> {
        let (desk, service) = (Arc::clone(&self.desk), Arc::clone(&self.trees.service));
        match door {
            Door::ControlSocket => {
                self.updates = Some(Updates::start(service, self.trees.update_due)?);
                self.trees
                    .packages
                    .iter()
                    .for_each(Packages::watch_unsigned);
                self.watch_mounts()?;
                let admit = move |listener: &UnixListener| desk.admit(listener.accept()?.0);
                self.reception.listen(socket.into(), admit)?;
            }
            Door::ControlConnection => desk.admit(socket.into())?,
            Door::Port => port::serve(&self.reception, socket.into(), service)?,
            Door::Discovery => port::serve_discovery(&self.reception, socket.into())?,
        }
        Ok(())
    }

    fn watch_keeper_and(&self, mut signals: Signals) -> io::Result<()> {
        self.watch("signals", move || {
            signals.forever().next().map(Event::Signal)
        })?;
        let mut keeper = Some(Arc::clone(&self.keeper));
        self.watch("keeper", move || match keeper.take()?.receive() {
            Ok(Some((Order::Retire { finish }, _))) => Some(Event::Retire { finish }),
            _ => Some(Event::KeeperGone),
        })
    }

    /// A plain `umount` need not end the connection: other mount namespaces can hold copies.
    fn watch_mounts(&self) -> io::Result<()> {
        let (table, mut first) = (table::Watch::new()?, true);
        self.watch("mounts", move || {
            (std::mem::take(&mut first) || table.wait().is_ok()).then_some(Event::MountsChanged)
        })
    }

    fn watch(
        &self,
        name: &str,
        next: impl FnMut() -> Option<Event> + Send + 'static,
    ) -> io::Result<()> {
        let events = self.events.0.clone();
        let pass_on =
            move || std::iter::from_fn(next).try_for_each(|event| events.send(event).ok());
        thread::Builder::new()
            .name(name.into())
            .spawn(pass_on)
            .map(drop)
    }

    fn unmount(&mut self, if_busy: IfBusy) -> Result<()> {
        let table = table::read()?;
        for site in self
            .plan
            .main_sites()
            .into_iter()
            .filter(|_| self.updates.is_some())
        {
            for mount in site.mounts_in(&table) {
                mounts::unmount(&mount.point, if_busy)?;
            }
        }
        self.detach();
        Ok(())
    }

    /// Leaves the base and the data directory to the next daemon. Open files go on working.
    fn detach(&mut self) {
        if self.updates.take().is_some() {
            mounts::detach_all(self.plan.sites());
            socket::remove(&self.plan.settings.data);
            self.reception.close();
            log::info!("unmounted {}", self.plan.base.display());
            self.tell_keeper(&Report::Detached);
        }
    }

    fn retire(self, finish: bool) -> Result<()> {
        self.reception.close();
        self.desk.wind_down(Instant::now() + WIND_DOWN_LIMIT);
        if finish {
            // Nobody is served while the last requests finish, so start when there are none.
            let calm = Instant::now() + self.plan.settings.timeout;
            self.sessions
                .iter()
                .for_each(|session| _ = session.await_calm(calm));
            let deadline = Instant::now() + 2 * self.plan.settings.timeout;
            let table = table::read()?;
            for (session, site) in self.sessions.iter().zip(self.plan.sites()) {
                let gone = site.mounts_in(&table).is_empty();
                anyhow::ensure!(
                    gone || session.finish(site.point.clone(), deadline),
                    "requests are still unanswered"
                );
            }
        }
        self.tell_keeper(&Report::Retired);
        Ok(())
    }

    fn tell_keeper(&self, report: &Report) {
        _ = self.keeper.send(report, &[]);
    }
}

fn is_mounted(plan: &Plan) -> Result<bool> {
    let table = table::read()?;
    let sites = plan.main_sites();
    Ok(sites.iter().any(|site| site.is_shown_in(&table)))
}

/// The server, as the control socket's threads reach it.
struct Front {
    plan: Arc<Plan>,
    events: SyncSender<Event>,
    keeper: Option<rustix::process::Pid>,
}

impl Daemon for Front {
    fn describe(&self) -> Result<Description> {
        let databases = self.plan.settings.databases.iter();
        Ok(Description {
            base: self.plan.base.clone(),
            sites: self.plan.sites().into_iter().cloned().collect(),
            databases: databases.map(|database| database.name.clone()).collect(),
            mounted: is_mounted(&self.plan)?,
            has_keeper: rustix::process::getppid() == self.keeper,
            server_pid: std::process::id(),
        })
    }

    fn unmount(&self, if_busy: IfBusy) -> Result<()> {
        let (answer, answered) = mpsc::sync_channel(1);
        _ = self.events.send(Event::Unmount(if_busy, answer));
        answered
            .recv()
            .context("the daemon is being replaced; try again")?
    }
}
