//! One thread for each of the daemon's listening sockets, which can all be stopped at once.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use crate::daemon::poll::wait_readable;

/// Keeps a lack of descriptors from turning into a busy loop.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Listeners {
    /// Dropping the writing end wakes every listener.
    stop_pipe: (Arc<PipeReader>, Mutex<Option<PipeWriter>>),
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Listeners {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self {
            stop_pipe: (Arc::new(reader), Mutex::new(Some(writer))),
            threads: Mutex::default(),
        })
    }

    /// Calls `on_readable`, on a thread of its own, whenever `socket` is readable.
    pub fn listen<S: AsFd + Send + 'static>(
        &self,
        socket: S,
        on_readable: impl Fn(&S) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        let stop_pipe = Arc::clone(&self.stop_pipe.0);
        let listener = thread::Builder::new()
            .name("listener".into())
            .spawn(move || {
                while let Ok([false, _]) = wait_readable([stop_pipe.as_fd(), socket.as_fd()], None)
                {
                    if on_readable(&socket)
                        .is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
                    {
                        thread::sleep(PAUSE_AFTER_ERROR);
                    }
                }
            })?;
        self.threads.lock().push(listener);
        Ok(())
    }

    /// Stops the threads. The keeper keeps the sockets open, so the next server gets what arrives.
    pub fn close(&self) {
        self.stop_pipe.1.lock().take();
        for listener in self.threads.lock().drain(..) {
            _ = listener.join();
        }
    }
}
