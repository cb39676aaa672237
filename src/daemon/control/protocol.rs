//! What goes over the control socket: one question, then answers, each a line of JSON.
//!
//! A client and a daemon can be of different releases. Unknown fields are ignored, so messages
//! may gain fields that have a default; an unknown question is refused with an error message.

use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::Failure;
use crate::mounts::{IfBusy, MountSpec};
use crate::service::{Progress, Request, Response};

pub const MAX_QUESTION: u64 = 1 << 20;
pub const MAX_ANSWER: u64 = 256 << 20;

/// What a client sends.
#[derive(Serialize, Deserialize)]
pub enum Question {
    Describe,
    Unmount(IfBusy),
    Execute {
        db: Option<String>,
        request: Request,
        /// Whether the client understands [`Answer::Error`]. The first release does not.
        #[serde(default)]
        typed_errors: bool,
    },
}

impl Question {
    /// Whether only root and the daemon's owner may ask.
    pub fn is_for_owner(&self) -> bool {
        match self {
            Self::Describe => false,
            Self::Unmount(_) => true,
            Self::Execute { request, .. } => request.is_for_owner(),
        }
    }

    /// Whether asking twice does no more than asking once.
    pub fn is_repeatable(&self) -> bool {
        match self {
            Self::Execute { request, .. } => request.is_repeatable(),
            _ => true,
        }
    }
}

/// What the daemon sends: `Accepted`, any number of `Progress`, and one of the others.
#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// Until this has been sent, nothing has been done.
    Accepted,
    Progress(Progress),
    /// The server is stopping, and has stopped the work where it can be resumed.
    AskAgain,
    /// A failure as text only, for clients that have not asked for typed errors.
    Failed(String),
    Error(Failure),
    Described(Description),
    Unmounted,
    Executed(Box<Response>),
}

/// A daemon's mounts and processes.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub base: PathBuf,
    pub sites: Vec<MountSpec>,
    /// The databases' names, in the order of the first sites.
    pub databases: Vec<String>,
    /// False if the mounts have been taken away, and the daemon is about to notice.
    pub mounted: bool,
    pub has_keeper: bool,
    pub server_pid: u32,
}

impl Description {
    /// Each database's name, and its mount point.
    pub fn mount_points(self) -> Vec<(String, PathBuf)> {
        let points = self
            .sites
            .iter()
            .map(|site| site.visible_point().to_owned());
        self.databases.into_iter().zip(points).collect()
    }
}

pub fn send(mut socket: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    socket.write_all(&line)
}

/// Fails with `FileTooLarge` past `limit` bytes, and with `UnexpectedEof` if the peer has gone.
pub fn read_line(socket: &mut impl BufRead, limit: u64) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    let len = socket.take(limit).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(line),
        _ if len as u64 == limit => Err(io::ErrorKind::FileTooLarge.into()),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
