//! A server process, as the one who started it sees it.

use std::fmt;
use std::io::{self, PipeReader};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, Signal};

use crate::daemon::link::{Door, Link, Order, Report, Start};
use crate::daemon::plan::{Plan, Tenure};
use crate::daemon::program::Launch;
use crate::daemon::waiting::{await_any, poll_until};
use crate::fuse::Connection;

/// How long a killed process gets to go before it counts as stuck.
const DEATH_LIMIT: Duration = Duration::from_millis(200);

pub struct ServerProcess {
    child: Child,
    link: Link,
    /// Closes when the server is killed, even if one of its threads is stuck in the kernel.
    lifeline: PipeReader,
}

impl ServerProcess {
    /// The server holds `locks` for as long as it lives.
    pub fn spawn(
        launch: &Launch,
        plan: &Plan,
        start: Start,
        locks: &[BorrowedFd<'_>],
    ) -> Result<Self> {
        let (link, theirs) = Link::pair()?;
        let (lifeline, their_lifeline) = io::pipe()?;
        let order = Order::Prepare {
            plan: Box::new(plan.clone()),
            start,
        };
        link.send(&order, &[&[their_lifeline.as_fd()], locks].concat())?;
        let role = match plan.tenure {
            Tenure::Command => "guest",
            _ => "server",
        };
        let mut command = plan.command(launch, role);
        let child = command.stdin(theirs).stdout(Stdio::null()).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot run {}", launch.program().display()))?,
            link,
            lifeline,
        })
    }

    /// For a guest, which goes on in a child of the process that was started.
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

    pub fn hand_over(&self, connections: &[Connection], doors: &[(Door, BorrowedFd<'_>)]) {
        for Connection { device, init } in connections {
            self.send(&Order::Mount { init: init.clone() }, &[device.as_fd()]);
        }
        for &(door, socket) in doors {
            self.send(&Order::Listen(door), &[socket]);
        }
        self.send(&Order::Serve, &[]);
    }

    /// A server that does not take an order has died, which its reports will show.
    pub fn send(&self, order: &Order, with: &[BorrowedFd<'_>]) {
        if let Err(error) = self.link.send(order, with) {
            log::debug!("server {} takes no orders: {error}", self.id());
        }
    }

    pub fn signal(&self, signal: Signal) {
        _ = rustix::process::kill_process(Pid::from_child(&self.child), signal);
    }

    /// When either is readable, [`Self::report`] does not wait.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.link.as_fd(), self.lifeline.as_fd()]
    }

    /// Waits for the next report. `None` if the server is dead, or talks nonsense.
    pub fn report(&self) -> Option<Report> {
        let [said_something, _] = await_any(self.descriptors(), None).ok()?;
        let received = said_something.then(|| self.link.receive())?;
        received.ok().flatten().map(|(report, _)| report)
    }

    /// Kills the server if it lives. Gives the process back if it cannot be reaped yet.
    pub fn bury(mut self) -> Result<ExitStatus, Child> {
        _ = self.child.kill();
        // The link closes with the last of the server's threads.
        let mut closed = [PollFd::new(&self.link, PollFlags::empty())];
        let deadline = Instant::now() + DEATH_LIMIT;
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
pub struct Death(pub Option<ExitStatus>);

impl Death {
    pub fn was_killed(&self) -> bool {
        let killed = |status: ExitStatus| status.signal() == Some(Signal::KILL.as_raw());
        self.0.is_none_or(killed)
    }
}

impl fmt::Display for Death {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(status) => status.fmt(out),
            None => out.write_str("killed"),
        }
    }
}
