//! The control socket's place in the data directory.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

const NAME: &str = "control.sock";
/// The size of `sun_path`.
const MAX_ADDRESS: usize = 108;

/// For the holder of the daemon lock: it replaces the socket of a daemon that has died.
pub fn bind(data: &Path) -> io::Result<UnixListener> {
    remove(data);
    let listener = with_address(data, |address| UnixListener::bind(address))?;
    // Any user may connect. The handler checks each client's user id.
    fs::set_permissions(data.join(NAME), Permissions::from_mode(0o666))?;
    Ok(listener)
}

pub fn connect(data: &Path) -> io::Result<UnixStream> {
    with_address(data, |address| UnixStream::connect(address))
}

pub fn remove(data: &Path) {
    _ = fs::remove_file(data.join(NAME));
}

/// A path that is too long for an address is reached through a descriptor of its directory.
fn with_address<T>(data: &Path, call: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = data.join(NAME);
    if path.as_os_str().len() < MAX_ADDRESS {
        return call(&path);
    }
    let directory = rustix::fs::open(data, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    call(format!("/proc/self/fd/{}/{NAME}", directory.as_raw_fd()).as_ref())
}
