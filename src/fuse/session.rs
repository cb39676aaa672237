//! One server's time on a connection: taking it up, and leaving it to the next.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fuser::SessionACL;

use super::Connection;
use super::exit::Exit;
use super::requests::{Content, Requests};
use crate::pool::Pool;
use crate::sys;
use crate::tree::Tree;

const MAX_THREADS: usize = 8;
/// For requests that wait for the network: how many wait at once, and how many queue behind those.
const MAX_WAITING_THREADS: usize = 1024;
const MAX_QUEUED_REQUESTS: usize = 1 << 16;

pub struct Session {
    pool: Arc<Pool>,
    exit: Arc<Exit>,
}

impl Session {
    /// Serves `tree` on threads of its own, and calls `ended` once the mount is gone.
    pub fn start(
        connection: &Connection,
        tree: Arc<dyn Tree>,
        content: Content,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        let threads = match content {
            Content::Lasting => {
                thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, MAX_THREADS))
            }
            Content::Passing => 2,
        };
        let pool = Pool::new("waiting", MAX_WAITING_THREADS, MAX_QUEUED_REQUESTS);
        let exit = Arc::new(Exit::new(threads));
        let requests = Requests::new(tree.clone(), content, Arc::clone(&pool), Arc::clone(&exit));
        let session = shake_hands(connection, requests, threads)?;
        tree.attach(Arc::new(session.notifier()));
        thread::Builder::new()
            .name("session".into())
            .spawn(move || ended(session.run()))?;
        Ok(Self { pool, exit })
    }

    /// Waits until no request waits for the network. False if the deadline came first.
    pub fn await_calm(&self, deadline: Instant) -> bool {
        self.pool.drain(deadline)
    }

    /// Stops taking requests, and answers those taken, for kernels that cannot send them again.
    ///
    /// False if that was not done by the deadline.
    pub fn finish(&self, mount_point: PathBuf, deadline: Instant) -> bool {
        let threads = self.exit.open();
        // Nothing but a request wakes a thread that reads the device, and `statfs` is never cached.
        let usher =
            move || (0..threads).try_for_each(|_| rustix::fs::statfs(&mount_point).map(drop));
        thread::Builder::new().spawn(usher).is_ok()
            && self.exit.await_empty(deadline)
            && self.pool.drain(deadline)
    }
}

/// `fuser` insists on reading `INIT` itself, so it gets the saved one from a socket, and the
/// device takes the socket's place afterwards.
fn shake_hands(
    connection: &Connection,
    requests: Requests,
    threads: usize,
) -> io::Result<fuser::Session<Requests>> {
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.send(&connection.init)?;
    let mut config = fuser::Config::default();
    config.n_threads = Some(threads);
    // Requests taken through a cloned device would be aborted when this server dies.
    config.clone_fd = false;
    // The kernel decides who may use the mount.
    let session = fuser::Session::from_fd(requests, theirs.into(), SessionACL::All, config)?;
    sys::redirect(session.as_fd(), connection.device.as_fd())?;

    let mut reply = vec![0; 1024];
    let len = ours.recv(&mut reply)?;
    reply.truncate(len);
    // Only the first server's reply is awaited; the kernel turns later ones away.
    connection.send(&reply)?;
    Ok(session)
}
