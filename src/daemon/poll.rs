//! Waiting for descriptors, up to a deadline.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Waits until one is readable or closed, and returns which are. All are false at the deadline.
pub fn wait_readable<const N: usize>(
    descriptors: [BorrowedFd<'_>; N],
    deadline: Option<Instant>,
) -> io::Result<[bool; N]> {
    let mut wanted = descriptors.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    poll_until(&mut wanted, deadline)?;
    Ok(wanted.map(|fd| !fd.revents().is_empty()))
}

/// `poll(2)`, repeated after signals. Returns false if the deadline came first.
pub fn poll_until(wanted: &mut [PollFd<'_>], deadline: Option<Instant>) -> io::Result<bool> {
    let ready = rustix::io::retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        poll(wanted, left.as_ref())
    })?;
    Ok(ready > 0)
}

/// Reads from a socket, and fails with `TimedOut` from a deadline on, even if bytes still arrive.
pub struct DeadlineReader<S> {
    socket: S,
    deadline: Instant,
}

impl<S> DeadlineReader<S> {
    pub fn new(socket: S, deadline: Instant) -> Self {
        Self { socket, deadline }
    }
}

impl<S: AsFd + Read> Read for DeadlineReader<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if Instant::now() < self.deadline
            && wait_readable([self.socket.as_fd()], Some(self.deadline))? == [true]
        {
            return self.socket.read(buffer);
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}
