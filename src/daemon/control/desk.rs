//! The daemon's end of the control socket.

use std::io::{self, BufReader, ErrorKind};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::client::OTHER_RELEASE;
use super::protocol::{self, Answer, Description, MAX_QUESTION, Question};
use super::reception::Seats;
use crate::daemon::poll::DeadlineReader;
use crate::mounts::IfBusy;
use crate::service::Service;
use crate::sys;

/// Other users have seats of their own, so that they cannot keep the owner out.
const OWNER_SEATS: usize = 128;
const GUEST_SEATS: usize = 16;
const QUESTION_LIMIT: Duration = Duration::from_secs(10);
/// A client that takes no answer for this long is given up.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);

/// The questions that are about the daemon itself.
pub trait Daemon: Send + Sync {
    fn describe(&self) -> Result<Description>;
    fn unmount(&self, if_busy: IfBusy) -> Result<()>;
}

pub struct Desk {
    service: Arc<Service>,
    daemon: Arc<dyn Daemon>,
    owners: Arc<Seats>,
    guests: Arc<Seats>,
    leaving: AtomicBool,
}

impl Desk {
    pub fn new(service: Arc<Service>, daemon: Arc<dyn Daemon>) -> Arc<Self> {
        Arc::new(Self {
            service,
            daemon,
            owners: Seats::new(OWNER_SEATS),
            guests: Seats::new(GUEST_SEATS),
            leaving: AtomicBool::new(false),
        })
    }

    /// A client that finds no seat is hung up on, and comes again.
    pub fn admit(self: &Arc<Self>, client: UnixStream) -> io::Result<()> {
        let uid = sys::peer(client.as_fd())?.uid;
        let is_owner = uid == 0 || uid == rustix::process::geteuid().as_raw();
        let seats = if is_owner { &self.owners } else { &self.guests };
        let desk = Arc::clone(self);
        seats.offer(move || {
            if let Err(error) = desk.attend(&client, is_owner) {
                log::debug!("a client of the control socket has left: {error}");
            }
        })
    }

    /// Interrupts the work that can be resumed, and waits for the rest.
    pub fn wind_down(&self, deadline: Instant) {
        self.leaving.store(true, Ordering::Relaxed);
        self.owners.await_empty(deadline);
    }

    fn attend(&self, client: &UnixStream, is_owner: bool) -> io::Result<()> {
        client.set_write_timeout(Some(ANSWER_LIMIT))?;
        let mut input =
            BufReader::new(DeadlineReader::new(client, Instant::now() + QUESTION_LIMIT));
        let answer = match protocol::read_line(&mut input, MAX_QUESTION) {
            Ok(line) => catch_unwind(AssertUnwindSafe(|| self.answer(&line, client, is_owner)))
                .unwrap_or_else(|_| Err(anyhow!("the command met a bug in apkg; see apkg.log"))),
            Err(error) if error.kind() == ErrorKind::FileTooLarge => {
                Err(anyhow!("the request is over 1 MiB"))
            }
            Err(error) => return Err(error),
        };
        let answer = answer.unwrap_or_else(|error| Answer::Failed(format!("{error:#}")));
        protocol::send(client, &answer)
    }

    fn answer(&self, line: &[u8], client: &UnixStream, is_owner: bool) -> Result<Answer> {
        let question: Question = match serde_json::from_slice(line) {
            Ok(question) => question,
            Err(error) if error.is_data() => bail!("unknown request: {OTHER_RELEASE}"),
            Err(error) => bail!("the request is not a line of JSON: {error}"),
        };
        if question.is_for_owner() && !is_owner {
            bail!(
                "permission denied: only root and the user who started the daemon may do this\n  \
                 run the command as that user, or use a --data of your own"
            );
        }
        if self.leaving.load(Ordering::Relaxed) {
            return Ok(Answer::AskAgain);
        }
        protocol::send(client, &Answer::Accepted)?;
        let (db, request) = match question {
            Question::Describe => return self.daemon.describe().map(Answer::Described),
            Question::Unmount(busy) => {
                return self.daemon.unmount(busy).map(|()| Answer::Unmounted);
            }
            Question::Execute { db, request } => (db, request),
        };
        let mut interrupted = false;
        let response = self
            .service
            .execute(db.as_deref(), request, &mut |progress| {
                interrupted |= self.leaving.load(Ordering::Relaxed)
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
