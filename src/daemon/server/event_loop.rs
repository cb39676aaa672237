//! The server's main loop, from when it has the mounts until it exits or is replaced.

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

use super::database_mount::DatabaseMount;
use super::trees::ServedTrees;
use super::updates::UpdateChecker;
use crate::daemon::control::{ControlHandler, Daemon, Description, Listeners, port, socket};
use crate::daemon::locks::is_run_under_way;
use crate::daemon::logfile::close_standard_error;
use crate::daemon::message_socket::MessageSocket;
use crate::daemon::messages::{SocketKind, ToKeeper, ToServer};
use crate::daemon::plan::{Plan, RunMode};
use crate::fuse::{Connection, Session};
use crate::mounts::{self, IfBusy, table};

/// How long running commands get to reach a point where they can stop.
const COMMAND_STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the server's lookups ahead of a reader that has ended may keep a mount busy.
const OWN_LOOKUPS_TIMEOUT: Duration = Duration::from_secs(1);
const USER_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// What other threads report to the main loop.
enum Event {
    Signal(i32),
    StopServing {
        drain: bool,
    },
    KeeperGone,
    SessionEnded(io::Result<()>),
    MountsChanged,
    /// No program uses the mounts any more.
    Unused,
    Unmount(IfBusy, SyncSender<Result<()>>),
}

/// A server that has been given its mounts.
pub struct Server {
    plan: Arc<Plan>,
    trees: Arc<ServedTrees>,
    keeper: Arc<MessageSocket>,
    sessions: Vec<Session>,
    event_sender: SyncSender<Event>,
    events: Receiver<Event>,
    listeners: Listeners,
    handler: Arc<ControlHandler>,
    /// Present while the mounts are in the file tree, and this is the data directory's daemon.
    updates: Option<UpdateChecker>,
}

impl Server {
    /// Starts answering the kernel on `connections`, and mounts the overlays.
    pub fn start(
        plan: Plan,
        trees: Arc<ServedTrees>,
        connections: Vec<Connection>,
        keeper: Arc<MessageSocket>,
    ) -> Result<Self> {
        let plan = Arc::new(plan);
        let (event_sender, events) = mpsc::sync_channel(16);
        let mut sessions = Vec::new();
        for (connection, (tree, inode_lifetime)) in connections.iter().zip(trees.by_mount.clone()) {
            let events = event_sender.clone();
            let ended = move |result| _ = events.send(Event::SessionEnded(result));
            sessions.push(Session::start(connection, tree, inode_lifetime, ended)?);
        }
        let handle = Arc::new(ServerHandle {
            plan: Arc::clone(&plan),
            events: event_sender.clone(),
            keeper: rustix::process::getppid(),
        });
        let server = Self {
            handler: ControlHandler::new(Arc::clone(&trees.service), handle),
            listeners: Listeners::new()?,
            plan,
            trees,
            keeper,
            sessions,
            event_sender,
            events,
            updates: None,
        };
        server.mount_overlays()?;
        if server.plan.run_mode != RunMode::Private {
            server.trees.service.attach(&server.trees);
        }
        Ok(server)
    }

    /// Serves until the mounts are gone, a signal ends the daemon, or another server takes over.
    pub fn run(mut self, sockets: Vec<(SocketKind, OwnedFd)>, signals: Signals) -> Result<()> {
        if self.plan.run_mode != RunMode::Foreground {
            close_standard_error()?;
        }
        self.watch_keeper_and_signals(signals)?;
        for (kind, socket) in sockets {
            self.serve_socket(kind, socket)?;
        }
        let mut sessions = self.sessions.len();
        let (mut keeper_gone, mut is_stopping) = (false, false);
        while sessions > 0 {
            match self.events.recv()? {
                Event::Signal(_) if self.plan.run_mode == RunMode::Private => {}
                Event::Signal(SIGHUP) => self.updates.iter().for_each(UpdateChecker::check_now),
                Event::Signal(SIGUSR2) if keeper_gone => {
                    log::error!("no handover without the keeper; unmount, and mount again");
                }
                Event::Signal(SIGUSR2) => self.send_to_keeper(&ToKeeper::HandoverRequested),
                Event::Signal(_) if self.plan.stops_after_its_users => {
                    if !std::mem::replace(&mut is_stopping, true) {
                        self.watch_users()?;
                    }
                }
                Event::Signal(_) => break,
                Event::Unused => self.detach(),
                Event::StopServing { drain } => return self.stop_serving(drain),
                Event::KeeperGone => keeper_gone = true,
                Event::SessionEnded(result) => {
                    result.context("a mount's session failed")?;
                    sessions -= 1;
                }
                Event::MountsChanged if !is_mounted(&self.plan)? => self.detach(),
                Event::MountsChanged => {}
                // The sessions end by themselves, unless a bind mount or a container has a copy.
                Event::Unmount(if_busy, answer) => _ = answer.send(self.unmount(if_busy)),
            }
        }
        self.detach();
        self.handler
            .stop_commands(Instant::now() + COMMAND_STOP_TIMEOUT);
        self.send_to_keeper(&ToKeeper::Shutdown);
        Ok(())
    }

    fn mount_overlays(&self) -> Result<()> {
        let table = table::read()?;
        for spec in self.plan.specs() {
            if let (Some(overlay), [_]) = (&spec.overlay, &*spec.mounts_in(&table)) {
                overlay.mount(spec)?;
            }
        }
        Ok(())
    }

    fn serve_socket(&mut self, kind: SocketKind, socket: OwnedFd) -> Result<()> {
        let (handler, service) = (Arc::clone(&self.handler), Arc::clone(&self.trees.service));
        match kind {
            SocketKind::ControlSocket => {
                self.updates = Some(UpdateChecker::start(service, self.trees.update_due)?);
                self.trees
                    .databases
                    .iter()
                    .for_each(DatabaseMount::watch_unsigned);
                self.watch_mounts()?;
                let accept =
                    move |listener: &UnixListener| handler.accept_client(listener.accept()?.0);
                self.listeners.listen(socket.into(), accept)?;
            }
            SocketKind::ControlConnection => handler.accept_client(socket.into())?,
            SocketKind::ControlPort => port::serve(&self.listeners, socket.into(), service)?,
            SocketKind::Discovery => port::serve_discovery(&self.listeners, socket.into())?,
        }
        Ok(())
    }

    fn watch_keeper_and_signals(&self, mut signals: Signals) -> io::Result<()> {
        self.forward_events("signals", move || {
            signals.forever().next().map(Event::Signal)
        })?;
        let mut keeper = Some(Arc::clone(&self.keeper));
        self.forward_events("keeper", move || match keeper.take()?.receive() {
            Ok(Some((ToServer::StopServing { drain }, _))) => Some(Event::StopServing { drain }),
            _ => Some(Event::KeeperGone),
        })
    }

    /// A plain `umount` need not end the connection: other mount namespaces can hold copies.
    fn watch_mounts(&self) -> io::Result<()> {
        let (table, mut first) = (table::ChangeWatcher::new()?, true);
        self.forward_events("mounts", move || {
            (std::mem::take(&mut first) || table.wait().is_ok()).then_some(Event::MountsChanged)
        })
    }

    /// The kernel has no event for the end of a mount's last user, so this polls.
    fn watch_users(&self) -> io::Result<()> {
        let mut plan = Some(Arc::clone(&self.plan));
        self.forward_events("users", move || {
            let (plan, table) = (plan.take()?, table::read().unwrap_or_default());
            let specs = plan.specs().into_iter();
            let ours: Vec<_> = specs.flat_map(|spec| spec.mounts_in(&table)).collect();
            while is_run_under_way(&plan.settings.data) || mounts::refuse_if_used(&ours).is_err() {
                thread::sleep(USER_POLL_INTERVAL);
            }
            Some(Event::Unused)
        })
    }

    /// Starts a thread that sends the results of `next` to the main loop, until one is `None`.
    fn forward_events(
        &self,
        name: &str,
        next: impl FnMut() -> Option<Event> + Send + 'static,
    ) -> io::Result<()> {
        let events = self.event_sender.clone();
        let forward =
            move || std::iter::from_fn(next).try_for_each(|event| events.send(event).ok());
        thread::Builder::new()
            .name(name.into())
            .spawn(forward)
            .map(drop)
    }

    fn unmount(&mut self, if_busy: IfBusy) -> Result<()> {
        let (table, deadline) = (table::read()?, Instant::now() + OWN_LOOKUPS_TIMEOUT);
        for spec in self
            .plan
            .essential_specs()
            .into_iter()
            .filter(|_| self.updates.is_some())
        {
            for mount in spec.mounts_in(&table) {
                while let Err(error) = mounts::unmount(&mount.point, if_busy) {
                    if Instant::now() > deadline {
                        return Err(error);
                    }
                    thread::sleep(OWN_LOOKUPS_TIMEOUT / 100);
                }
            }
        }
        self.detach();
        Ok(())
    }

    /// Unmounts lazily and stops listening, so that another daemon can start. Open files keep
    /// working.
    fn detach(&mut self) {
        if self.updates.take().is_some() {
            mounts::detach_all(self.plan.specs());
            socket::remove(&self.plan.settings.data);
            self.listeners.close();
            log::info!("unmounted {}", self.plan.base.display());
            self.send_to_keeper(&ToKeeper::Detached);
        }
    }

    /// Stops the running commands for a handover. With `drain`, also answers all FUSE requests.
    fn stop_serving(self, drain: bool) -> Result<()> {
        self.listeners.close();
        self.handler
            .stop_commands(Instant::now() + COMMAND_STOP_TIMEOUT);
        if drain {
            // Nobody is served while the last requests finish, so start when there are none.
            let idle_deadline = Instant::now() + self.plan.settings.timeout;
            self.sessions
                .iter()
                .for_each(|session| _ = session.wait_until_idle(idle_deadline));
            let deadline = Instant::now() + 2 * self.plan.settings.timeout;
            let table = table::read()?;
            for (session, spec) in self.sessions.iter().zip(self.plan.specs()) {
                let gone = spec.mounts_in(&table).is_empty();
                anyhow::ensure!(
                    gone || session.stop_and_drain(spec.point.clone(), deadline),
                    "requests are still unanswered"
                );
            }
        }
        self.send_to_keeper(&ToKeeper::StoppedServing);
        Ok(())
    }

    fn send_to_keeper(&self, message: &ToKeeper) {
        _ = self.keeper.send(message, &[]);
    }
}

/// Whether any of the mounts for which the daemon runs is still in the file tree.
fn is_mounted(plan: &Plan) -> Result<bool> {
    let table = table::read()?;
    let specs = plan.essential_specs();
    Ok(specs.iter().any(|spec| spec.is_visible_in(&table)))
}

/// What the threads of the control socket use to query the server and to have it unmount.
struct ServerHandle {
    plan: Arc<Plan>,
    events: SyncSender<Event>,
    keeper: Option<rustix::process::Pid>,
}

impl Daemon for ServerHandle {
    fn describe(&self) -> Result<Description> {
        let databases = self.plan.settings.databases.iter();
        Ok(Description {
            base: self.plan.base.clone(),
            sites: self.plan.specs().into_iter().cloned().collect(),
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
