//! Serving one FUSE connection: starting its threads, and stopping them for a handover.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fuser::SessionACL;

use super::Connection;
use super::pages::KernelPages;
use super::requests::{InodeLifetime, RequestHandler};
use super::thread_stop::ThreadStop;
use super::waiting::WaitingRequests;
use crate::pool::Pool;
use crate::sys;
use crate::tree::Tree;

const MAX_THREADS: usize = 8;
/// For requests that wait for the network: how many wait at once, and how many queue behind those.
const MAX_WAITING_THREADS: usize = 1024;
const MAX_QUEUED_REQUESTS: usize = 1 << 16;

/// The threads that serve one mount in this process.
pub struct Session {
    pool: Arc<Pool>,
    thread_stop: Arc<ThreadStop>,
}

impl Session {
    /// Serves `tree` on threads of its own, and calls `ended` once the mount is gone.
    pub fn start(
        connection: &Connection,
        tree: Arc<dyn Tree>,
        inode_lifetime: InodeLifetime,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        let threads = match inode_lifetime {
            InodeLifetime::Permanent => {
                thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, MAX_THREADS))
            }
            InodeLifetime::PerServer => 2,
        };
        let pool = Pool::new("waiting", MAX_WAITING_THREADS, MAX_QUEUED_REQUESTS);
        let thread_stop = Arc::new(ThreadStop::new(threads));
        let handler = RequestHandler::new(
            tree.clone(),
            inode_lifetime,
            Arc::clone(&pool),
            WaitingRequests::new(connection.try_clone()?),
            Arc::clone(&thread_stop),
        );
        let session = replay_init(connection, handler, threads)?;
        tree.attach(Arc::new(KernelPages(connection.device.try_clone()?)));
        thread::Builder::new()
            .name("session".into())
            .spawn(move || ended(session.run()))?;
        Ok(Self { pool, thread_stop })
    }

    /// Waits until no request waits for the network. False if the deadline came first.
    pub fn wait_until_idle(&self, deadline: Instant) -> bool {
        self.pool.drain(deadline)
    }

    /// Stops reading requests and answers those already read, for kernels that cannot resend.
    ///
    /// False if that was not done by the deadline.
    pub fn stop_and_drain(&self, mount_point: PathBuf, deadline: Instant) -> bool {
        let threads = self.thread_stop.request();
        // Only a request wakes a thread that reads the device, so send one `statfs` for each. The
        // kernel never caches those.
        let wake_threads =
            move || (0..threads).try_for_each(|_| rustix::fs::statfs(&mount_point).map(drop));
        thread::Builder::new().spawn(wake_threads).is_ok()
            && self.thread_stop.wait_until_all_parked(deadline)
            && self.pool.drain(deadline)
    }
}

/// Makes a `fuser` session on a connection whose `INIT` request has been read already.
///
/// `fuser` must read `INIT` itself, so it reads the saved one from a socket. Then the device is
/// duplicated onto that socket's descriptor.
fn replay_init(
    connection: &Connection,
    handler: RequestHandler,
    threads: usize,
) -> io::Result<fuser::Session<RequestHandler>> {
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.send(&connection.init)?;
    let mut config = fuser::Config::default();
    config.n_threads = Some(threads);
    // Requests taken through a cloned device would be aborted when this server dies.
    config.clone_fd = false;
    // The kernel decides who may use the mount.
    let session = fuser::Session::from_fd(handler, theirs.into(), SessionACL::All, config)?;
    sys::replace_descriptor(session.as_fd(), connection.device.as_fd())?;

    let mut reply = vec![0; 1024];
    let len = ours.recv(&mut reply)?;
    reply.truncate(len);
    // The kernel takes the first server's reply. It refuses later ones with ENOENT, which is ignored.
    connection.send(&reply)?;
    Ok(session)
}
