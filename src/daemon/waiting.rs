//! Waiting for descriptors, up to a deadline.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Returns which can be read or have been closed: none, if the deadline came first.
pub fn await_any<const N: usize>(
    descriptors: [BorrowedFd<'_>; N],
    deadline: Option<Instant>,
) -> io::Result<[bool; N]> {
    let mut wanted = descriptors.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    poll_until(&mut wanted, deadline)?;
    Ok(wanted.map(|fd| !fd.revents().is_empty()))
}

/// False if the deadline came first.
pub fn poll_until(wanted: &mut [PollFd<'_>], deadline: Option<Instant>) -> io::Result<bool> {
    let ready = rustix::io::retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        poll(wanted, left.as_ref())
    })?;
    Ok(ready > 0)
}

/// A socket that gives up at a deadline, however slowly its peer keeps sending.
pub struct Impatient<S>(pub S, pub Instant);

impl<S: AsFd + Read> Read for Impatient<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if Instant::now() < self.1 && await_any([self.0.as_fd()], Some(self.1))? == [true] {
            return self.0.read(buffer);
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}
