//! Starts the mounts, serves them, replaces the serving process, and unmounts.
//!
//! A daemon is two processes. The *keeper* owns the mounts and the sockets, and starts a *server*,
//! which answers the kernel and the commands. A server can be replaced at any moment.

mod control;
mod keeper;
mod layout;
mod locks;
mod logfile;
mod message_socket;
mod messages;
mod plan;
mod poll;
mod program;
mod run;
mod server;
mod start;
mod stop;

#[cfg(fuzzing)]
pub use control::fuzz;
pub use control::{Client, Watch, other_release};
pub use layout::Layout;
pub use locks::RUNS_LOCK;
pub use logfile::LogFile;
pub use plan::Recording;
pub use run::RunNamespace;
pub use server::{private_server_main, server_main};
pub use start::{Startup, keeper_main};
pub use stop::unmount;
