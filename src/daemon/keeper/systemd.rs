//! Reports the daemon's state to systemd, as sd_notify(3) describes.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

const EXTENSION_INTERVAL: Duration = Duration::from_secs(1);
/// What a start may still need after the last byte. This is systemd's default for a whole start.
const TIME_AFTER_DOWNLOAD: Duration = Duration::from_secs(90);

/// Extends systemd's time limit for a start that makes progress.
#[derive(Default)]
pub struct StartTimeout {
    /// The time of the last extension, or of the first progress.
    last: Option<Instant>,
}

impl StartTimeout {
    /// `network_timeout` is how long the download may be silent before it fails by itself.
    pub fn note_progress(&mut self, network_timeout: Duration) {
        if self.last.get_or_insert_with(Instant::now).elapsed() >= EXTENSION_INTERVAL {
            let extension = TIME_AFTER_DOWNLOAD.saturating_add(network_timeout);
            notify(&format!("EXTEND_TIMEOUT_USEC={}", extension.as_micros()));
            self.last = Some(Instant::now());
        }
    }
}

/// Does nothing unless systemd started the daemon.
pub fn notify(state: &str) {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = send(&socket, state)
    {
        log::warn!("cannot notify systemd at {}: {error}", socket.display());
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<usize> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(Duration::from_secs(5)))?;
    sender.send_to_addr(state.as_bytes(), &address)
}
