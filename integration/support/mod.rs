//! The test fixtures: a [`Repo`] to publish to, a [`Client`] that runs the program, its
//! [`Mount`], and a [`Server`] to put between them.

mod client;
mod content;
pub mod foreign;
pub mod forge;
mod mount;
mod mount_namespace;
mod nginx;
mod nginx_recipes;
mod project;
mod proxy;
mod publisher;
mod reference;
mod repo;
mod run;
mod sample;
mod scratch;
pub mod server;
mod signal_state;
mod snapshot;
mod system;

use std::thread;
use std::time::{Duration, Instant};

pub use self::client::{Client, PROGRAM};
pub use self::content::{Random, flip_byte, noise};
pub use self::forge::{PLATFORM, full};
pub use self::mount::{Mount, assert_eio, require_fuse, signal};
pub use self::nginx::Nginx;
pub use self::proxy::Proxy;
pub use self::publisher::Publisher;
pub use self::reference::reference;
pub use self::repo::Repo;
pub use self::run::{Run, Running, run};
pub use self::sample::{MIB, Sample};
pub use self::scratch::{Scratch, disk_use, files_below, mounts_below};
pub use self::server::{Fault, Server};
pub use self::snapshot::{Snapshot, assert_same_tree, snapshot};
pub use self::system::parent_of;

/// Generous, because a test that passes does not wait for it and the machine may be loaded.
const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// Polls until `holds` is true, and fails the test after a minute.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < WAIT_LIMIT,
            "gave up waiting until {what}"
        );
        thread::sleep(Duration::from_millis(20));
    }
}
