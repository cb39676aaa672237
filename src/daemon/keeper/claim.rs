//! The daemon lock of a data directory, and the sockets on which its daemon listens.
//!
//! The keeper holds the sockets, so a client that connects between two servers waits in the
//! backlog and is not refused.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::daemon::control::{Client, socket};
use crate::daemon::locks::DaemonLock;
use crate::daemon::messages::SocketKind;
use crate::daemon::plan::Plan;
use crate::error::Failure;

/// How long to wait for the lock of a daemon that is starting or exiting.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// What only one daemon of a data directory can have at a time.
pub struct DataDirectoryClaim {
    data: PathBuf,
    lock: DaemonLock,
    sockets: Vec<(SocketKind, OwnedFd)>,
}

impl DataDirectoryClaim {
    /// Fails if the data directory has a daemon.
    pub fn acquire(plan: &Plan) -> Result<Self> {
        let data = plan.settings.data.clone();
        let mut lock = DaemonLock::take(&data, Duration::ZERO)?;
        let mut running = String::new();
        if lock.is_none() {
            let daemon = Client::connect(&data).and_then(|client| client.describe().ok());
            match daemon.filter(|daemon| daemon.mounted) {
                Some(daemon) => running = format!(", mounted at {}", daemon.base.display()),
                None => lock = DaemonLock::take(&data, LOCK_TIMEOUT)?,
            }
        }
        let Some(lock) = lock else {
            let cause = format!(
                "a daemon is already running for {}{running}",
                data.display()
            );
            let hint = "end it with `apkg unmount`, or give the new one its own --data";
            bail!(Failure::other(cause).hint(hint));
        };
        let sockets = Vec::new();
        Ok(Self {
            data,
            lock,
            sockets,
        })
    }

    /// Binds the control socket and, if it is free, the control port.
    pub fn bind_sockets(&mut self, port: Option<SocketAddr>) -> Result<()> {
        let listener = socket::bind(&self.data).with_context(|| {
            format!("cannot make the control socket in {}", self.data.display())
        })?;
        self.sockets
            .push((SocketKind::ControlSocket, listener.into()));
        if let Some(address) = port
            && let Err(error) = self.bind_port(address)
        {
            let cause = format!("control port {address}: {error}; going on without it");
            let hint = "choose another with --control, or say `--control off`";
            log::warn!("{}", Failure::other(cause).hint(hint));
        }
        Ok(())
    }

    fn bind_port(&mut self, address: SocketAddr) -> io::Result<()> {
        let listener = TcpListener::bind(address)?;
        let address = listener.local_addr()?;
        log::info!("the control port is {address}");
        self.sockets
            .push((SocketKind::ControlPort, listener.into()));
        let discovery = UdpSocket::bind(address)?;
        self.sockets.push((SocketKind::Discovery, discovery.into()));
        Ok(())
    }

    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    pub fn sockets(&self) -> Vec<(SocketKind, BorrowedFd<'_>)> {
        let sockets = self.sockets.iter();
        sockets.map(|(kind, fd)| (*kind, fd.as_fd())).collect()
    }

    /// Closes the sockets and unlocks, so that another daemon can start.
    pub fn release(self) {
        socket::remove(&self.data);
        drop(self.sockets);
        self.lock.release();
    }
}
