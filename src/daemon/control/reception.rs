//! Takes up what arrives at the daemon's sockets, until it is closed.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::daemon::poll::wait_readable;

/// Keeps a lack of descriptors from turning into a busy loop.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Reception {
    /// Dropping the writing end wakes every listener.
    bell: (Arc<PipeReader>, Mutex<Option<PipeWriter>>),
    listeners: Mutex<Vec<JoinHandle<()>>>,
}

impl Reception {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self {
            bell: (Arc::new(reader), Mutex::new(Some(writer))),
            listeners: Mutex::default(),
        })
    }

    /// Calls `take`, on one thread of its own, whenever `socket` has something.
    pub fn listen<S: AsFd + Send + 'static>(
        &self,
        socket: S,
        take: impl Fn(&S) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        let bell = Arc::clone(&self.bell.0);
        let listener = thread::Builder::new()
            .name("listener".into())
            .spawn(move || {
                while let Ok([false, _]) = wait_readable([bell.as_fd(), socket.as_fd()], None) {
                    if take(&socket).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
                        thread::sleep(PAUSE_AFTER_ERROR);
                    }
                }
            })?;
        self.listeners.lock().push(listener);
        Ok(())
    }

    /// Lets go of the sockets. What arrives from now on is for the next server.
    pub fn close(&self) {
        self.bell.1.lock().take();
        for listener in self.listeners.lock().drain(..) {
            _ = listener.join();
        }
    }
}

/// A bounded number of threads, one for each visitor.
pub struct Seats {
    limit: usize,
    taken: Mutex<usize>,
    freed: Condvar,
}

struct Seat(Arc<Seats>);

impl Seats {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            taken: Mutex::new(0),
            freed: Condvar::new(),
        })
    }

    /// Drops `visit` if no seat is free.
    pub fn offer(self: &Arc<Self>, visit: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut taken = self.taken.lock();
        if *taken >= self.limit {
            return Ok(());
        }
        *taken += 1;
        drop(taken);
        let seat = Seat(Arc::clone(self));
        thread::Builder::new()
            .name("visitor".into())
            .spawn(move || {
                visit();
                drop(seat);
            })?;
        Ok(())
    }

    pub fn await_empty(&self, deadline: Instant) {
        let mut taken = self.taken.lock();
        (self.freed).wait_while_until(&mut taken, |taken| *taken > 0, deadline);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        *self.0.taken.lock() -= 1;
        self.0.freed.notify_all();
    }
}
