//! The parent's handle on a server process.

use std::fmt;
use std::io::{self, PipeReader};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, Signal};

use crate::daemon::message_socket::MessageSocket;
use crate::daemon::messages::{ServerStart, SocketKind, ToKeeper, ToServer};
use crate::daemon::plan::{Plan, RunMode};
use crate::daemon::poll::{poll_until, wait_readable};
use crate::daemon::program::LaunchSpec;
use crate::fuse::Connection;

/// A killed process that has not exited after this long counts as stuck.
const KILL_TIMEOUT: Duration = Duration::from_millis(200);

/// A child process that runs `apkg daemon server`, and the socket to it.
pub struct ServerProcess {
    child: Child,
    socket: MessageSocket,
    /// Closes when the server is killed, even if one of its threads is stuck in the kernel.
    exit_pipe: PipeReader,
}

impl ServerProcess {
    /// Starts a server and tells it to prepare. It holds `locks` until it exits.
    pub fn spawn(
        launch: &LaunchSpec,
        plan: &Plan,
        start: ServerStart,
        locks: &[BorrowedFd<'_>],
    ) -> Result<Self> {
        let (socket, theirs) = MessageSocket::pair()?;
        let (exit_pipe, their_exit_pipe) = io::pipe()?;
        let prepare = ToServer::Prepare {
            plan: Box::new(plan.clone()),
            start,
        };
        socket.send(&prepare, &[&[their_exit_pipe.as_fd()], locks].concat())?;
        let role = match plan.run_mode {
            RunMode::Private => "guest",
            _ => "server",
        };
        let mut command = plan.command(launch, role);
        let child = command.stdin(theirs).stdout(Stdio::null()).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot run {}", launch.program().display()))?,
            socket,
            exit_pipe,
        })
    }

    /// For a private server, which forks at its start: reaps the parent, which exits at once.
    pub fn reap_parent(&mut self) -> io::Result<()> {
        match self.child.wait() {
            // With SIGCHLD ignored, the kernel has reaped it.
            Err(error) if error.raw_os_error() != Some(libc::ECHILD) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Passes the FUSE connections and the sockets to the server, and tells it to serve.
    pub fn hand_over(&self, connections: &[Connection], sockets: &[(SocketKind, BorrowedFd<'_>)]) {
        for Connection { device, init } in connections {
            self.send(&ToServer::Mount { init: init.clone() }, &[device.as_fd()]);
        }
        for &(kind, socket) in sockets {
            self.send(&ToServer::Listen(kind), &[socket]);
        }
        self.send(&ToServer::Serve, &[]);
    }

    /// Sending fails only if the server has died, which [`Self::receive`] then shows.
    pub fn send(&self, message: &ToServer, fds: &[BorrowedFd<'_>]) {
        if let Err(error) = self.socket.send(message, fds) {
            log::debug!("cannot send to server {}: {error}", self.id());
        }
    }

    pub fn signal(&self, signal: Signal) {
        _ = rustix::process::kill_process(Pid::from_child(&self.child), signal);
    }

    /// When either is readable, [`Self::receive`] does not wait.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.socket.as_fd(), self.exit_pipe.as_fd()]
    }

    /// Waits for the next message. `None` if the server is dead, or its message cannot be read.
    pub fn receive(&self) -> Option<ToKeeper> {
        let received = wait_readable(self.descriptors(), None).and_then(|ready| match ready {
            [true, _] => self.socket.receive(),
            [false, _] => Ok(None),
        });
        let received = received
            .inspect_err(|error| log::error!("cannot read from server {}: {error}", self.id()));
        received.ok().flatten().map(|(message, _)| message)
    }

    /// Kills the server and returns its status, or the process if it cannot be reaped yet.
    pub fn kill_and_reap(mut self) -> Result<ExitStatus, Child> {
        _ = self.child.kill();
        // The socket closes when the last of the server's threads has exited.
        let mut closed = [PollFd::new(&self.socket, PollFlags::empty())];
        let deadline = Instant::now() + KILL_TIMEOUT;
        match poll_until(&mut closed, Some(deadline)) {
            Ok(true) => self.child.wait().map_err(|_| self.child),
            _ => {
                log::info!("server {} is stuck until a read is answered", self.id());
                Err(self.child)
            }
        }
    }
}

/// How a server ended, if that is known yet.
pub struct ServerExit(pub Option<ExitStatus>);

impl ServerExit {
    pub fn was_killed(&self) -> bool {
        let killed = |status: ExitStatus| status.signal() == Some(Signal::KILL.as_raw());
        self.0.is_none_or(killed)
    }
}

impl fmt::Display for ServerExit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(status) => status.fmt(out),
            None => out.write_str("killed"),
        }
    }
}
