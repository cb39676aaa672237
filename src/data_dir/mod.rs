//! Where the data directory is when the user names none.

mod migrate;
mod network;

use std::env;
use std::path::PathBuf;

use crate::settings::{NoHome, home};
pub use network::warn_if_shared_between_hosts;

const ROOT_USER_LOCATION: &str = "/var/lib/apkg";
/// Under the home: where the first release and the Go daemon keep their data.
const OLD_LOCATION: &str = ".cache/apkg";

/// The default data directory. One at the old location is moved there first.
///
/// The downloaded blocks are in it too, and not under `~/.cache`: those of an installed package
/// cannot be fetched again when the machine is offline or the package has been withdrawn.
pub fn default() -> Result<PathBuf, NoHome> {
    if rustix::process::geteuid().is_root() {
        return Ok(ROOT_USER_LOCATION.into());
    }
    let from_variable = env::var_os("XDG_DATA_HOME").map(PathBuf::from);
    // The XDG specification says to ignore a relative path.
    let data_home = match from_variable.filter(|path| path.is_absolute()) {
        Some(path) => path,
        None => home()?.join(".local/share"),
    };
    let mut data = data_home.join("apkg");
    let is_per_host = network::filesystem_of(&data).is_some();
    if is_per_host {
        data = data.join("hosts").join(network::host_name());
    }
    Ok(match home() {
        Ok(home) => migrate::move_from_old_location(home.join(OLD_LOCATION), data, is_per_host),
        Err(NoHome) => data,
    })
}
