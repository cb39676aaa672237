//! How other programs talk to a daemon: the control socket, and the Go daemon's control port.

mod client;
mod handler;
mod http;
mod listeners;
pub mod port;
mod protocol;
pub mod socket;

pub use client::{Client, Watch, other_release, unless_ended};
pub use handler::{ControlHandler, Daemon};
pub use listeners::Listeners;
pub use protocol::Description;

/// Gives `input` to the parsers of both interfaces.
#[cfg(fuzzing)]
pub fn fuzz(mut input: &[u8]) {
    _ = http::Request::read(input);
    if let Ok(line) = protocol::read_line(&mut input, protocol::MAX_QUESTION) {
        _ = serde_json::from_slice::<protocol::Question>(&line);
    }
}
