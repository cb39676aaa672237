//! The life of the mounts: starting, serving, handing over and ending.
//!
//! A daemon is two processes. The *keeper* owns the mounts and the sockets, and starts a *server*,
//! which answers the kernel and the commands. A server can be replaced at any moment.

mod control;
mod keeper;
mod layout;
mod link;
mod locks;
mod logfile;
mod plan;
mod program;
mod run;
mod server;
mod start;
mod stop;
mod waiting;

pub use control::Client;
#[cfg(fuzzing)]
pub use control::fuzz;
pub use layout::Layout;
pub use logfile::LogFile;
pub use plan::Recording;
pub use run::Stage;
pub use server::{be_guest, be_server};
pub use start::{Startup, be_keeper};
pub use stop::unmount;
