//! What a keeper and its server say to each other.
//!
//! A keeper stays while its servers are upgraded, so these messages may only gain fields that
//! have a default.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use super::program::Launch;
use crate::service::Progress;

const MAX_MESSAGE: usize = 192 << 10;
const MAX_DESCRIPTORS: usize = 4;

/// From the keeper.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Open everything, and touch no mount. Comes with the descriptors that must close when the
    /// server is killed.
    Prepare { plan: Box<Plan>, start: Start },
    /// Comes with the device of the plan's next mount.
    Mount { init: Vec<u8> },
    /// Comes with a socket.
    Listen(Door),
    /// All has been handed over.
    Serve,
    /// Make way for a successor. With `finish`, the kernel cannot send requests again.
    Retire { finish: bool },
}

/// A server's place in the line of a daemon's servers.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Start {
    /// How many were started before it.
    pub generation: u64,
    /// No kernel holds inodes of this data directory's catalogs.
    pub afresh: bool,
}

impl Start {
    pub fn is_first(self) -> bool {
        self.generation == 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Door {
    ControlSocket,
    /// One connection to the control socket, already made.
    ControlConnection,
    Port,
    Discovery,
}

/// From the server.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The program lies on a mount. Start this copy instead.
    Moved(Launch),
    /// Of fetching a first catalog.
    Progress(Progress),
    Prepared,
    /// With the way to start this program again while no mount answers.
    Ready(Launch),
    Failed(String),
    /// SIGUSR2 came to the server.
    Replace,
    /// It may be killed now.
    Retired,
    /// The mounts have left the file tree, and are served only to those who still use them.
    Detached,
    /// The daemon's work is over.
    Stop,
}

/// From the keeper to the `apkg mount` that waits for it.
#[derive(Serialize, Deserialize)]
pub enum News {
    Progress(Progress),
    Mounted,
    Failed(String),
}

pub struct Link(OwnedFd);

impl Link {
    /// The second end is for the standard input of a new process.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let (ours, theirs) = net::socketpair(family, kind, SocketFlags::CLOEXEC, None)?;
        Ok((Self(ours), theirs))
    }

    pub fn from_standard_input() -> io::Result<Self> {
        let link = io::stdin().as_fd().try_clone_to_owned()?;
        if net::sockopt::socket_type(&link) != Ok(SocketType::SEQPACKET) {
            return Err(io::Error::other("only `apkg mount` starts this command"));
        }
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
        Ok(Self(link))
    }

    pub fn send(&self, message: &impl Serialize, with: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        let fits = with.is_empty() || ancillary.push(SendAncillaryMessage::ScmRights(with));
        if !fits || bytes.len() > MAX_MESSAGE {
            return Err(io::Error::other("the settings are over 192 KiB"));
        }
        let parts = [IoSlice::new(&bytes)];
        retry_on_intr(|| net::sendmsg(self, &parts, &mut ancillary, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// `None` once the other end is gone.
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let mut bytes = vec![0; MAX_MESSAGE];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let len = loop {
            let mut parts = [IoSliceMut::new(&mut bytes)];
            match net::recvmsg(self, &mut parts, &mut ancillary, RecvFlags::CMSG_CLOEXEC) {
                Ok(received) if received.bytes == 0 => return Ok(None),
                Ok(received) => break received.bytes,
                // A peer that left our messages unread may still have said why.
                Err(Errno::INTR | Errno::CONNRESET) => {}
                Err(error) => return Err(error.into()),
            }
        };
        bytes.truncate(len);
        let mut descriptors = Vec::new();
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(received) = message {
                descriptors.extend(received);
            }
        }
        Ok(Some((serde_json::from_slice(&bytes)?, descriptors)))
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
