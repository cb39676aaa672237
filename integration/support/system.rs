//! Scripts in private namespaces or as another user, and looking up processes.

use std::fs;
use std::path::PathBuf;

use super::{Client, PROGRAM, Run, require_fuse, run};

/// In a script of [`Client::isolated`], `user COMMAND` runs as an ordinary user with a home in
/// `$HOME/user`, who may open `/dev/fuse` as on most systems.
const PRELUDE: &str = r#"
mkdir -p "$HOME/dev" "$HOME/user"
chown 65534:65534 "$HOME/user"
mount -t tmpfs tmpfs "$HOME/dev"
mknod -m 666 "$HOME/dev/fuse" c 10 229
mount --bind "$HOME/dev/fuse" /dev/fuse
user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
fails() { if "$@"; then echo "should have failed: $*" >&2; exit 1; fi; }
"#;

impl Client {
    /// The program as `bin/apkg` in the home, where any user can run it and a test can replace it.
    #[track_caller]
    pub fn own_program(&self) -> PathBuf {
        let program = self.home().join("bin/apkg");
        if !program.exists() {
            // A copy written by this process could still be open in a fork when it is executed.
            self.sh(&format!(
                "mkdir -p bin; ln '{PROGRAM}' bin/apkg || cp '{PROGRAM}' bin/apkg"
            ))
            .success();
        }
        program
    }

    /// Runs a script with `apkg` on its `PATH`, in mount and PID namespaces that end with it.
    #[track_caller]
    pub fn isolated(&self, script: &str) -> Run {
        require_fuse();
        assert!(rustix::process::geteuid().is_root(), "this test needs root");
        self.own_program();
        let script = format!(
            "{PRELUDE}
            [ ! -d /etc/apkg ] || mount -t tmpfs tmpfs /etc/apkg
            PATH=$HOME/bin:$PATH
            {script}"
        );
        let mut command = self.program("unshare");
        command.args(["--mount", "--pid", "--kill-child", "--mount-proc"]);
        run(command.args(["sh", "-ec", &script]))
    }

    /// The running processes of this client's daemon.
    pub fn daemon_processes(&self) -> Vec<u32> {
        let data = format!("\0--data\0{}\0", self.data().display());
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let is_ours = |pid: &u32| {
            let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let line = String::from_utf8_lossy(&line);
            line.contains("\0daemon\0") && line.contains(&data)
        };
        (processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok()))
            .filter(is_ours)
            .collect()
    }
}

#[track_caller]
pub fn parent_of(pid: u32) -> u32 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"));
    parent.unwrap().trim().parse().unwrap()
}
