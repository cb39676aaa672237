//! Running a command, and asserting on its status and output.

use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

const TIME_LIMIT: Duration = Duration::from_secs(240);

#[track_caller]
pub fn run(command: &mut Command) -> Run {
    Running::start(command).finish()
}

/// A command whose output is being captured. Dropping it kills the command.
pub struct Running {
    line: String,
    pid: u32,
    waiter: JoinHandle<Option<()>>,
    output: mpsc::Receiver<Output>,
}

impl Running {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let line = words
            .map(|word| word.to_string_lossy())
            .collect::<Vec<_>>()
            .join(" ");
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start `{line}`: {error}"));
        let (pid, (sender, output)) = (child.id(), mpsc::channel());
        let waiter = thread::spawn(move || sender.send(child.wait_with_output().unwrap()).ok());
        Self {
            line,
            pid,
            waiter,
            output,
        }
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    #[track_caller]
    pub fn finish(self) -> Run {
        let Some(output) = self.wait(TIME_LIMIT) else {
            panic!("`{}` does not end, or leaves its output open", self.line);
        };
        Run {
            line: self.line.clone(),
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Sends SIGKILL, unless the command has ended.
    #[track_caller]
    pub fn kill(self) -> Run {
        self.send_kill();
        self.finish()
    }

    fn send_kill(&self) {
        if !self.waiter.is_finished() {
            kill_process(Pid::from_raw(self.pid as i32).unwrap(), Signal::KILL).ok();
        }
    }

    pub(super) fn wait(&self, limit: Duration) -> Option<Output> {
        self.output.recv_timeout(limit).ok()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.send_kill();
        self.wait(Duration::from_secs(10));
    }
}

/// A command that has ended. The checks return it, so that they can be chained.
#[derive(Debug)]
pub struct Run {
    line: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn success(self) -> Self {
        self.exits(0)
    }

    /// Asserts exit status 1: failed or not found.
    #[track_caller]
    pub fn failure(self) -> Self {
        self.exits(1)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        self.check(self.code == Some(code), &format!("exit with {code}"));
        self
    }

    /// Asserts that standard output contains `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        self.check(self.stdout.contains(text), &format!("print {text:?}"));
        self
    }

    /// Asserts that standard error contains `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        self.check(self.stderr.contains(text), &format!("say {text:?}"));
        self
    }

    pub fn lines(&self) -> Vec<&str> {
        self.stdout.lines().collect()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        let parsed = serde_json::from_str(&self.stdout);
        self.check(parsed.is_ok(), "print JSON");
        parsed.unwrap()
    }

    #[track_caller]
    fn check(&self, holds: bool, expected: &str) {
        let Self {
            line,
            code,
            stdout,
            stderr,
        } = self;
        assert!(
            holds,
            "`{line}` should {expected}\n--- status: {code:?}\n--- stdout:\n{stdout}--- stderr:\n{stderr}"
        );
    }
}
