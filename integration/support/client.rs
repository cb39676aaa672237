//! A user of apkg, with a home, a data directory and a configuration of their own.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use super::{Mount, Run, Running, Scratch, require_fuse, run};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_apkg");

/// Clones share the directories, and can differ in their variables.
#[derive(Clone)]
pub struct Client {
    home: Arc<Scratch>,
    variables: BTreeMap<String, OsString>,
    /// Keeps a repository's files for as long as its client lives.
    pub(super) source: Option<Arc<Scratch>>,
}

impl Default for Client {
    fn default() -> Self {
        Self::new()
    }
}

impl Client {
    /// A client with no repository and no key configured.
    pub fn new() -> Self {
        let home = Arc::new(Scratch::new());
        home.write("config.toml", "");
        fs::create_dir(home.join("pkg")).unwrap();
        let client = Self {
            home: home.clone(),
            variables: BTreeMap::new(),
            source: None,
        };
        client
            .env("PATH", env::var_os("PATH").unwrap())
            .env("HOME", home.path())
            .env("APKG_DATA", home.join("data"))
            .env("APKG_CONTROL", "off")
            // With a proxy that cannot be used, a request for the default repository fails unsent.
            .env("HTTPS_PROXY", "tests://stay-offline")
            .env("NO_PROXY", "127.0.0.1,localhost")
    }

    /// Sets the repository: a URL or directory, or several with commas between.
    pub fn repo(self, mirrors: impl AsRef<OsStr>) -> Self {
        self.env("APKG_REPO", mirrors)
    }

    /// Sets the trusted key: a public key or its file, or several with commas between.
    pub fn key(self, keys: impl AsRef<OsStr>) -> Self {
        self.env("APKG_KEY", keys)
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables
            .insert(name.to_owned(), value.as_ref().to_owned());
        self
    }

    /// Unsets an environment variable.
    pub fn without(mut self, variable: &str) -> Self {
        self.variables.remove(variable);
        self
    }

    /// The home directory, which is also the working directory of its commands.
    pub fn home(&self) -> &Scratch {
        &self.home
    }

    /// The data directory.
    pub fn data(&self) -> PathBuf {
        self.variables
            .get("APKG_DATA")
            .map_or_else(|| self.home.join("data"), PathBuf::from)
    }

    /// The mount point.
    pub fn base(&self) -> PathBuf {
        self.home.join("pkg")
    }

    /// The configuration file, empty at first. It is always passed, so the machine's is never read.
    pub fn config(&self) -> PathBuf {
        self.home.join("config.toml")
    }

    /// What the daemon has logged so far.
    pub fn log(&self) -> String {
        let log = fs::read(self.data().join("apkg.log")).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// A command for any program, with this client's variables and no others.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        super::signal_state::stop_inheriting_ignored_signals();
        let mut command = Command::new(program);
        command.env_clear().envs(&self.variables);
        command.current_dir(self.home.path()).stdin(Stdio::null());
        command
    }

    /// A command for apkg, not yet started.
    pub fn command(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        let mut command = self.program(PROGRAM);
        command.arg("--config").arg(self.config()).args(args);
        command
    }

    /// Runs apkg and waits for it to exit.
    #[track_caller]
    pub fn apkg(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        run(&mut self.command(args))
    }

    /// Starts apkg in the background.
    #[track_caller]
    pub fn start(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Running {
        Running::start(&mut self.command(args))
    }

    /// Runs a shell script, in which `$APKG` is the program.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Run {
        run(self
            .program("sh")
            .args(["-ec", script])
            .env("APKG", PROGRAM))
    }

    #[track_caller]
    pub fn mount(&self) -> Mount {
        self.mount_with([""; 0])
    }

    #[track_caller]
    pub fn mount_with(&self, options: impl IntoIterator<Item: AsRef<OsStr>>) -> Mount {
        require_fuse();
        let mount = Mount::adopt(self);
        run(self.command(["mount"]).arg(self.base()).args(options)).success();
        mount
    }
}
