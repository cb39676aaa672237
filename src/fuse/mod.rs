//! Serves any [`Tree`](crate::tree::Tree) to the kernel. The only user of `fuser`.

mod connection;
mod errno;
mod pages;
mod requests;
mod session;
mod signals;
mod thread_stop;
mod waiting;

pub use connection::Connection;
pub use requests::InodeLifetime;
pub use session::Session;
