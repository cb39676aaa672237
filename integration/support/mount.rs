//! A running daemon and its mounts, which are removed when the test ends, even if it fails.

use std::fmt::Debug;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, thread};

use rustix::process::{Pid, Signal, kill_process};

use super::scratch::unmount_all_below;
use super::{Client, Running, mounts_below, run};

/// Unmounts when dropped. It dereferences to its [`Client`]: `mount.apkg(["update"])`.
pub struct Mount {
    client: Client,
}

impl Mount {
    /// Mounts nothing itself, but unmounts whatever is at the client's base when dropped.
    pub fn adopt(client: &Client) -> Self {
        let client = client.clone();
        Self { client }
    }

    /// A path in the package tree.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.base().join("main").join(path)
    }

    pub fn try_read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        fs::read(self.path(path))
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Vec<u8> {
        match self.try_read(path) {
            Ok(bytes) => bytes,
            Err(error) => panic!("cannot read {path}: {error}"),
        }
    }

    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        String::from_utf8(self.read(path)).unwrap()
    }

    #[track_caller]
    pub fn readlink(&self, path: &str) -> String {
        match fs::read_link(self.path(path)) {
            Ok(target) => target.display().to_string(),
            Err(error) => panic!("cannot read the link {path}: {error}"),
        }
    }

    /// False for `ENOENT` only: any other error fails the test.
    #[track_caller]
    pub fn exists(&self, path: &str) -> bool {
        match fs::symlink_metadata(self.path(path)) {
            Ok(_) => true,
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(error) => panic!("cannot look up {path}: {error}"),
        }
    }

    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        self.apkg(["status", "--json"]).success().json()
    }

    #[track_caller]
    pub fn server_pid(&self) -> u32 {
        self.status()["server_pid"].as_u64().expect("no server") as u32
    }

    /// Unlike dropping, this checks that unmounting works.
    #[track_caller]
    pub fn unmount(self) -> Client {
        run(self.command(["unmount"]).arg(self.base())).success();
        assert_eq!(mounts_below(&self.base()), [] as [PathBuf; 0]);
        self.client.clone()
    }
}

impl Deref for Mount {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- the end of the daemon's log:\n{last}");
        }
        if !mounts_below(&self.base()).is_empty() {
            Running::start(self.command(["unmount"]).arg(self.base()))
                .wait(Duration::from_secs(20));
            unmount_all_below(&self.base());
        }
    }
}

#[track_caller]
pub fn require_fuse() {
    if let Err(error) = fs::metadata("/dev/fuse") {
        panic!(
            "this test mounts, and needs /dev/fuse: {error}. Run `modprobe fuse`, or start the \
             container with `--device /dev/fuse --cap-add SYS_ADMIN`"
        );
    }
}

#[track_caller]
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

#[track_caller]
pub fn assert_eio<T: Debug>(result: io::Result<T>) {
    match result {
        Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}"),
        Ok(value) => panic!("expected EIO, got {:.200}", format!("{value:?}")),
    }
}
