//! The messages between `apkg mount`, the keeper and its server.
//!
//! A keeper keeps running while its servers are upgraded. So the serialized names must not change,
//! and a message may only gain fields that have a default.

use serde::{Deserialize, Serialize};

use super::plan::Plan;
use super::program::LaunchSpec;
use crate::service::Progress;

/// From the keeper to a server, in the order in which they are sent.
#[derive(Serialize, Deserialize)]
pub enum ToServer {
    /// Open the catalogs and trees, without touching a mount. Carries the descriptors that must
    /// close when the server is killed.
    Prepare { plan: Box<Plan>, start: ServerStart },
    /// Carries the FUSE device of the plan's next mount, and the kernel's `INIT` request.
    Mount { init: Vec<u8> },
    /// Carries a socket to serve.
    Listen(SocketKind),
    /// All descriptors have been sent: start serving.
    Serve,
    /// Stop serving, because another server takes over.
    #[serde(rename = "Retire")]
    StopServing {
        /// Answer all requests already read first, because the kernel cannot resend them.
        #[serde(rename = "finish")]
        drain: bool,
    },
}

/// What a starting server must know about the servers before it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ServerStart {
    /// How many servers this keeper has started before.
    pub generation: u64,
    /// No mount of this data directory exists, so the kernel caches none of its inodes.
    #[serde(rename = "afresh")]
    pub no_inodes_cached: bool,
}

impl ServerStart {
    pub fn is_first(self) -> bool {
        self.generation == 0
    }
}

/// What a socket that is passed to a server is for.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum SocketKind {
    /// The listening Unix socket in the data directory.
    ControlSocket,
    /// One established connection that speaks the control socket's protocol.
    ControlConnection,
    /// The listening TCP socket of the read-only HTTP port.
    #[serde(rename = "Port")]
    ControlPort,
    /// The UDP socket on which clients discover the control port.
    Discovery,
}

/// From a server to the keeper.
#[derive(Serialize, Deserialize)]
pub enum ToKeeper {
    /// The program lies on an apkg mount. Start this copy of it instead.
    #[serde(rename = "Moved")]
    RestartFromCopy(LaunchSpec),
    /// The first catalog is being downloaded.
    Progress(Progress),
    /// The answer to [`ToServer::Prepare`].
    Prepared,
    /// The server is serving. Says how to start its program again while no mount answers.
    Ready(LaunchSpec),
    /// The server exits with this error.
    Failed(String),
    /// The server has received SIGUSR2.
    #[serde(rename = "Replace")]
    HandoverRequested,
    /// The answer to [`ToServer::StopServing`]. The server may be killed now.
    #[serde(rename = "Retired")]
    StoppedServing,
    /// The mounts have been unmounted, and are served only to programs that still use them.
    Detached,
    /// The daemon is to exit.
    #[serde(rename = "Stop")]
    Shutdown,
}

/// From the keeper to the `apkg mount` that waits for it.
#[derive(Serialize, Deserialize)]
pub enum StartupStatus {
    Progress(Progress),
    Mounted,
    Failed(String),
}
