//! One mount's FUSE connection, which the keeper passes from server to server.

use std::io;
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};

/// The kernel refuses a read into less than this.
const MIN_READ_BUFFER: usize = 8192;
const INIT_TIMEOUT: Timespec = Timespec {
    tv_sec: 10,
    tv_nsec: 0,
};

/// Where `fuse_init_in.flags2` lies in the request, and its `FUSE_HAS_RESEND` bit.
const FLAGS2_OFFSET: usize = 56;
const HAS_RESEND: u32 = 1 << 7;
const NOTIFY_RESEND: u32 = 7;

/// Set to `off`, makes apkg behave as it must on Linux before 6.9.
const RESEND_VARIABLE: &str = "APKG_FUSE_RESEND";

/// An open `/dev/fuse` that belongs to a mount.
pub struct Connection {
    pub device: OwnedFd,
    /// The kernel sends `INIT` once, and each server has to see it.
    pub init: Vec<u8>,
}

impl Connection {
    /// Takes the `INIT` request from a device that has just been mounted.
    pub fn accept(device: OwnedFd) -> io::Result<Self> {
        let mut wanted = [PollFd::new(&device, PollFlags::IN)];
        if retry_on_intr(|| poll(&mut wanted, Some(&INIT_TIMEOUT)))? == 0 {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut init = vec![0; MIN_READ_BUFFER];
        let len = retry_on_intr(|| rustix::io::read(&device, &mut init))?;
        init.truncate(len);
        Ok(Self { device, init })
    }

    /// Whether the kernel can send again the requests that a dead server had read.
    pub fn can_resend(&self) -> bool {
        let flags = self.init.get(FLAGS2_OFFSET..).and_then(<[u8]>::first_chunk);
        flags.is_some_and(|&flags| u32::from_ne_bytes(flags) & HAS_RESEND != 0)
            && std::env::var_os(RESEND_VARIABLE).is_none_or(|value| value != "off")
    }

    /// Has the kernel queue again every request that was read and not answered.
    pub fn resend(&self) -> io::Result<()> {
        // A `fuse_out_header` alone: its length, the notification's code, and no request id.
        let message = [16, NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes);
        match self.send(message.as_flattened()) {
            // Newer kernels answer this if the mount is gone, or `INIT` has had no reply yet.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => Ok(()),
            result => result,
        }
    }

    pub(super) fn try_clone(&self) -> io::Result<Self> {
        Ok(Self {
            device: self.device.try_clone()?,
            init: self.init.clone(),
        })
    }

    /// Answers a request with an error. The kernel ignores any later reply to it.
    pub(super) fn fail_request(&self, id: u64, error: Errno) -> io::Result<()> {
        // A `fuse_out_header` alone: its length, the negated errno, and the request's id.
        let start = [16, -error.raw_os_error()].map(i32::to_ne_bytes);
        self.send(&[start.as_flattened(), &id.to_ne_bytes()].concat())
    }

    /// Writes a reply or notification. Succeeds also if its request or the mount is gone.
    pub(super) fn send(&self, message: &[u8]) -> io::Result<()> {
        match rustix::io::write(&self.device, message) {
            Ok(_) | Err(Errno::NOENT | Errno::NODEV) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
