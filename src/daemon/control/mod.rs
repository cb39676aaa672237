//! How other programs talk to a daemon: the control socket, and the Go daemon's control port.

mod client;
mod desk;
pub mod port;
mod protocol;
mod reception;
pub mod socket;

pub use client::Client;
pub use desk::{Daemon, Desk};
pub use protocol::Description;
pub use reception::Reception;
