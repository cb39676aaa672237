//! The commands' end of the control socket.

use std::cell::Cell;
use std::io::{self, BufReader, ErrorKind};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::Pid;

use super::protocol::{self, Answer, Description, MAX_ANSWER, MAX_QUESTION, Question};
use super::socket;
use crate::error::Failure;
use crate::mounts::IfBusy;
use crate::service::{Progress, Request, Response};
use crate::sys;

/// How long a daemon may take to accept a question. It may be between two servers.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(30);
const PAUSE_BEFORE_REPEAT: Duration = Duration::from_millis(20);

pub fn other_release() -> Failure {
    Failure::other("the daemon and this command are different releases of apkg")
        .hint("send the daemon SIGUSR2 to make it take over with the installed program")
}

/// Is called with each progress report. `Break` cancels the work.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// Asks one data directory's daemon.
pub struct Client {
    data: PathBuf,
    /// Each question needs a connection of its own. The first uses the one that found the daemon.
    first_connection: Cell<Option<UnixStream>>,
    /// The process that made the socket, as our PID namespace numbers it.
    keeper: Option<Pid>,
}

/// The daemon has gone without accepting the question.
///
/// A killed process takes a moment to close its socket, so a connection does not rule this out.
#[derive(Debug, thiserror::Error)]
#[error("the daemon of {} has ended; run the command again", .0.display())]
struct DaemonEnded(PathBuf);

/// `None` if the daemon ended before it accepted the question. The caller goes on as if there were none.
pub fn unless_ended<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(error) if error.is::<DaemonEnded>() => Ok(None),
        answer => answer.map(Some),
    }
}

/// How one connection to the daemon ended.
enum Attempt {
    Answered(Answer),
    /// Nothing was done that asking again would do twice.
    Repeat {
        accepted: bool,
    },
}

impl Client {
    /// `None` if the data directory has no daemon.
    pub fn connect(data: &Path) -> Option<Self> {
        Some(Self::over(socket::connect(data).ok()?, data))
    }

    /// What `ask` gets from the directory's daemon. `None` if there is none, or it is just ending.
    pub fn if_running<T>(data: &Path, ask: impl FnOnce(Self) -> Result<T>) -> Result<Option<T>> {
        Self::connect(data).map_or(Ok(None), |daemon| unless_ended(ask(daemon)))
    }

    pub(in crate::daemon) fn over(connection: UnixStream, data: &Path) -> Self {
        let keeper = sys::peer(connection.as_fd()).ok().and_then(|peer| peer.pid);
        Self {
            data: data.to_owned(),
            first_connection: Cell::new(Some(connection)),
            keeper,
        }
    }

    pub fn execute(
        &self,
        db: Option<&str>,
        request: Request,
        watch: Watch<'_>,
    ) -> Result<Response> {
        let db = db.map(str::to_owned);
        match self.ask(
            &Question::Execute {
                db,
                request,
                typed_errors: true,
            },
            watch,
        )? {
            Answer::Executed(response) => Ok(*response),
            _ => bail!(other_release()),
        }
    }

    pub fn describe(&self) -> Result<Description> {
        match self.ask(&Question::Describe, &mut |_| ControlFlow::Continue(()))? {
            Answer::Described(description) => Ok(description),
            _ => bail!(other_release()),
        }
    }

    pub(in crate::daemon) fn unmount(&self, if_busy: IfBusy) -> Result<()> {
        let answer = self.ask(&Question::Unmount(if_busy), &mut |_| {
            ControlFlow::Continue(())
        });
        answer.map(drop)
    }

    /// The daemon's process that exits last, if this PID namespace can see it.
    pub(in crate::daemon) fn last_process(&self, daemon: &Description) -> Option<Pid> {
        let keeper = self.keeper?;
        match daemon.has_keeper {
            true => Some(keeper),
            false => Pid::from_raw(daemon.server_pid.cast_signed()),
        }
    }

    fn ask(&self, question: &Question, watch: Watch<'_>) -> Result<Answer> {
        let mut line = Vec::new();
        protocol::send(&mut line, question)?;
        if line.len() as u64 > MAX_QUESTION {
            bail!("the request is over 1 MiB; split it into several");
        }
        let data = self.data.display();
        let mut deadline = Instant::now() + ACCEPT_TIMEOUT;
        let mut begun = false;
        loop {
            let connection = self.first_connection.take().map(Ok);
            let connection = connection.unwrap_or_else(|| socket::connect(&self.data));
            let connection = match connection {
                Ok(connection) => connection,
                // The caller's repository and channel may be others than the work began with.
                Err(_) if begun => {
                    let cause = format!("the daemon of {data} has ended during this command");
                    bail!(Failure::other(cause).hint("run it again"))
                }
                Err(_) => bail!(DaemonEnded(self.data.clone())),
            };
            let mut progressed = false;
            let attempt = attempt(&connection, question, &mut |progress| {
                progressed = true;
                watch(progress)
            });
            if progressed {
                deadline = Instant::now() + ACCEPT_TIMEOUT;
            }
            match attempt.with_context(|| format!("the daemon of {data}"))? {
                Attempt::Answered(Answer::Error(failure)) => bail!(failure),
                Attempt::Answered(Answer::Failed(text)) => bail!(Failure::from_text(&text)),
                Attempt::Answered(answer) => return Ok(answer),
                Attempt::Repeat { accepted } => begun |= accepted,
            }
            if Instant::now() >= deadline {
                bail!("the daemon of {data} is too busy, or keeps restarting");
            }
            thread::sleep(PAUSE_BEFORE_REPEAT);
        }
    }
}

fn attempt(connection: &UnixStream, question: &Question, watch: Watch<'_>) -> Result<Attempt> {
    connection.set_write_timeout(Some(ACCEPT_TIMEOUT))?;
    connection.set_read_timeout(Some(ACCEPT_TIMEOUT))?;
    if protocol::send(connection, question).is_err() {
        return Ok(Attempt::Repeat { accepted: false });
    }
    let mut answers = BufReader::new(connection);
    let mut accepted = false;
    loop {
        let line = match protocol::read_line(&mut answers, MAX_ANSWER) {
            Ok(line) => line,
            Err(error) => return after_read_error(error, question, accepted),
        };
        match serde_json::from_slice(&line) {
            Ok(Answer::Accepted) => {
                // The work has time limits of its own, and a death closes the connection.
                connection.set_read_timeout(None)?;
                accepted = true;
            }
            Ok(Answer::Progress(progress)) => {
                if watch(progress).is_break() {
                    bail!(Failure::cancelled());
                }
            }
            Ok(Answer::AskAgain) => return Ok(Attempt::Repeat { accepted }),
            Ok(answer) => return Ok(Attempt::Answered(answer)),
            // A kind of progress that this release cannot show is no reason to give up.
            Err(_) if line.starts_with(br#"{"Progress""#) => {}
            Err(_) => bail!(other_release()),
        }
    }
}

fn after_read_error(error: io::Error, question: &Question, accepted: bool) -> Result<Attempt> {
    match error.kind() {
        ErrorKind::WouldBlock => {
            bail!(Failure::other("it does not answer").hint("see apkg.log in that directory"))
        }
        ErrorKind::FileTooLarge => bail!("its answer is over 256 MiB"),
        _ if !accepted || question.is_repeatable() => Ok(Attempt::Repeat { accepted }),
        _ => bail!(
            Failure::other("it died during this command")
                .hint("`apkg history` shows whether it took effect")
        ),
    }
}
