//! What makes a daemon the one of its data directory: the lock, and the sockets it listens on.
//!
//! The keeper holds the sockets, so a client that comes between two servers waits and is not
//! turned away.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::daemon::control::{Client, socket};
use crate::daemon::link::Door;
use crate::daemon::locks::DaemonLock;
use crate::daemon::plan::Plan;

/// How long a daemon that is starting or ending may hold up the next.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Doors {
    data: PathBuf,
    lock: DaemonLock,
    sockets: Vec<(Door, OwnedFd)>,
}

impl Doors {
    /// Fails if the data directory has a daemon.
    pub fn claim(plan: &Plan) -> Result<Self> {
        let data = plan.settings.data.clone();
        let mut lock = DaemonLock::take(&data, Duration::ZERO)?;
        let mut running = String::new();
        if lock.is_none() {
            let daemon = Client::connect(&data).and_then(|client| client.describe().ok());
            match daemon.filter(|daemon| daemon.mounted) {
                Some(daemon) => running = format!(", mounted at {}", daemon.base.display()),
                None => lock = DaemonLock::take(&data, PATIENCE)?,
            }
        }
        let Some(lock) = lock else {
            bail!(
                "a daemon is already running for {}{running}\n  \
                 end it with `apkg unmount`, or give the new one its own --data",
                data.display()
            );
        };
        let sockets = Vec::new();
        Ok(Self {
            data,
            lock,
            sockets,
        })
    }

    pub fn open(&mut self, port: Option<SocketAddr>) -> Result<()> {
        let listener = socket::bind(&self.data).with_context(|| {
            format!("cannot make the control socket in {}", self.data.display())
        })?;
        self.sockets.push((Door::ControlSocket, listener.into()));
        if let Some(address) = port
            && let Err(error) = self.open_port(address)
        {
            log::warn!(
                "control port {address}: {error}; going on without it\n  \
                 choose another with --control, or say `--control off`"
            );
        }
        Ok(())
    }

    fn open_port(&mut self, address: SocketAddr) -> io::Result<()> {
        let listener = TcpListener::bind(address)?;
        let address = listener.local_addr()?;
        log::info!("the control port is {address}");
        self.sockets.push((Door::Port, listener.into()));
        let discovery = UdpSocket::bind(address)?;
        self.sockets.push((Door::Discovery, discovery.into()));
        Ok(())
    }

    pub fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }

    pub fn sockets(&self) -> Vec<(Door, BorrowedFd<'_>)> {
        let sockets = self.sockets.iter();
        sockets.map(|(door, fd)| (*door, fd.as_fd())).collect()
    }

    /// Leaves the data directory to the next daemon.
    pub fn close(self) {
        socket::remove(&self.data);
        drop(self.sockets);
        self.lock.release();
    }
}
