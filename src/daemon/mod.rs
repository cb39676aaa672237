//! The life of the mounts: starting, serving, handing over and ending.
//!
//! A daemon is two processes. The *keeper* owns the mounts and the sockets, and starts a *server*,
//! which answers the kernel and the commands. A server can be replaced at any moment.

mod control;
mod interim;
mod keeper;
mod layout;
mod link;
mod locks;
mod logfile;
mod plan;
mod program;
mod server;
mod start;
mod stop;
mod waiting;

pub use control::Client;
pub use layout::Layout;
pub use logfile::LogFile;
pub use server::be_server;
pub use start::{Startup, be_keeper};
pub use stop::unmount;
