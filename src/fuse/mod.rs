//! Serves any [`Tree`](crate::tree::Tree) to the kernel. The only user of `fuser`.

mod connection;
mod errno;
mod exit;
mod pages;
mod requests;
mod session;

pub use connection::Connection;
pub use requests::Content;
pub use session::Session;
