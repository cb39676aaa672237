//! The daemon's end of the control socket.

use std::io::{self, BufReader};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::client::other_release;
use super::protocol::{self, Answer, Description, MAX_QUESTION, Question};
use crate::daemon::poll::DeadlineReader;
use crate::error::{ErrorKind, Failure};
use crate::mounts::IfBusy;
use crate::pool::Pool;
use crate::service::Service;
use crate::sys;

/// Clients at once. Other users have a limit of their own, so that they cannot keep the owner out.
const MAX_OWNER_CLIENTS: usize = 128;
const MAX_OTHER_CLIENTS: usize = 16;
const QUESTION_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that reads no answer for this long is disconnected.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// The questions that are about the daemon itself.
pub trait Daemon: Send + Sync {
    fn describe(&self) -> Result<Description>;
    fn unmount(&self, if_busy: IfBusy) -> Result<()>;
}

/// Answers the clients of the control socket.
pub struct ControlHandler {
    service: Arc<Service>,
    daemon: Arc<dyn Daemon>,
    owners: Arc<Pool>,
    other_users: Arc<Pool>,
    is_stopping: AtomicBool,
}

impl ControlHandler {
    pub fn new(service: Arc<Service>, daemon: Arc<dyn Daemon>) -> Arc<Self> {
        Arc::new(Self {
            service,
            daemon,
            owners: Pool::new("control", MAX_OWNER_CLIENTS, 0),
            other_users: Pool::new("control", MAX_OTHER_CLIENTS, 0),
            is_stopping: AtomicBool::new(false),
        })
    }

    /// Serves a client on a thread of its own. Over the limit it is disconnected, and tries again.
    pub fn accept_client(self: &Arc<Self>, client: UnixStream) -> io::Result<()> {
        let uid = sys::peer(client.as_fd())?.uid;
        let is_owner = uid == 0 || uid == rustix::process::geteuid().as_raw();
        let pool = if is_owner {
            &self.owners
        } else {
            &self.other_users
        };
        let handler = Arc::clone(self);
        _ = pool.run(move || {
            if let Err(error) = handler.serve_client(&client, is_owner) {
                log::debug!("a client of the control socket has left: {error}");
            }
        });
        Ok(())
    }

    /// Interrupts the work that can be resumed, and waits for the rest.
    pub fn stop_commands(&self, deadline: Instant) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.owners.drain(deadline);
    }

    fn serve_client(&self, client: &UnixStream, is_owner: bool) -> io::Result<()> {
        client.set_write_timeout(Some(ANSWER_TIMEOUT))?;
        let mut input = BufReader::new(DeadlineReader::new(
            client,
            Instant::now() + QUESTION_TIMEOUT,
        ));
        let question = match protocol::read_line(&mut input, MAX_QUESTION) {
            Ok(line) => parse_question(&line),
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                Err(anyhow!("the request is over 1 MiB"))
            }
            Err(error) => return Err(error),
        };
        let is_typed = matches!(
            question,
            Ok(Question::Execute {
                typed_errors: true,
                ..
            })
        );
        let answer = catch_unwind(AssertUnwindSafe(|| {
            self.answer(question?, client, is_owner)
        }))
        .unwrap_or_else(|_| Err(anyhow!("the command met a bug in apkg; see apkg.log")));
        let answer = answer.unwrap_or_else(|error| match Failure::of(&error) {
            failure if is_typed => Answer::Error(failure),
            failure => Answer::Failed(failure.to_string()),
        });
        protocol::send(client, &answer)
    }

    fn answer(&self, question: Question, client: &UnixStream, is_owner: bool) -> Result<Answer> {
        if question.is_for_owner() && !is_owner {
            let cause =
                "permission denied: only root and the user who started the daemon may do this";
            bail!(
                Failure::new(ErrorKind::Refused, cause)
                    .hint("run the command as that user, or use a --data of your own")
            );
        }
        if self.is_stopping.load(Ordering::Relaxed) {
            return Ok(Answer::AskAgain);
        }
        protocol::send(client, &Answer::Accepted)?;
        let (db, request) = match question {
            Question::Describe => return self.daemon.describe().map(Answer::Described),
            Question::Unmount(busy) => {
                return self.daemon.unmount(busy).map(|()| Answer::Unmounted);
            }
            Question::Execute { db, request, .. } => (db, request),
        };
        let mut interrupted = false;
        let response = self
            .service
            .execute(db.as_deref(), request, &mut |progress| {
                interrupted |= self.is_stopping.load(Ordering::Relaxed)
                    || protocol::send(client, &Answer::Progress(progress)).is_err();
                match interrupted {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            });
        match response {
            Err(_) if interrupted => Ok(Answer::AskAgain),
            response => Ok(Answer::Executed(Box::new(response?))),
        }
    }
}

fn parse_question(line: &[u8]) -> Result<Question> {
    match serde_json::from_slice(line) {
        Ok(question) => Ok(question),
        Err(error) if error.is_data() => bail!(other_release().about("unknown request")),
        Err(error) => bail!("the request is not a line of JSON: {error}"),
    }
}
