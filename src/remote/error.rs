//! Why one try failed, and why all of them did.

use std::error::Error;
use std::io;
use std::time::Duration;

type Cause = Box<dyn Error + Send + Sync>;

/// The failure of one try on one mirror.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Fault {
    pub(super) kind: Kind,
    pub(super) cause: Cause,
}

/// What a fault means for further tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Silence or a broken transfer: worth trying for as long as there is time.
    Passing,
    /// The same, from a server that said when to come back.
    Busy(Duration),
    /// Nobody listens there: worth a few tries, in case the server is restarting.
    Unreachable,
    /// The bytes failed their check: worth a few tries, in case they were damaged on the way.
    Wrong,
    /// This mirror does not have the file.
    Missing,
    /// This mirror would answer the same again.
    Refused,
    /// No mirror can help.
    Stop,
}

impl Fault {
    pub(super) fn new(kind: Kind, cause: impl Into<Cause>) -> Self {
        let cause = cause.into();
        Self { kind, cause }
    }

    /// The bytes arrived, and failed their check.
    pub fn wrong(why: impl Into<Cause>) -> Self {
        Self::new(Kind::Wrong, why)
    }

    /// Gives up at once, for a reason that is not the mirror's: a full disk, a cancelled command.
    pub fn stop(why: impl Into<Cause>) -> Self {
        Self::new(Kind::Stop, why)
    }

    pub(super) fn silent() -> Self {
        Self::new(Kind::Passing, "the server did not answer in time")
    }

    pub(super) fn too_short() -> Self {
        Self::wrong("the file is shorter than it should be")
    }
}

/// An error from reading a [`Body`](super::Body) keeps its meaning. Any other counts as wrong bytes.
impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::wrong)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error("no repository is set; pass --repo, or run `apkg repo add`")]
    NoMirror,
    #[error("cannot use \"{shown}\" as a repository: {why}")]
    BadMirror { shown: String, why: &'static str },
    #[error("the path {0:?} would leave the repository; tell its publisher")]
    BadPath(String),
    /// What was given to [`Fault::stop`].
    #[error("{0}")]
    Stopped(Cause),
    #[error("cannot fetch {path} {}", describe(faults))]
    Failed {
        path: String,
        /// Each mirror that was asked, with its last fault.
        faults: Vec<(String, Fault)>,
    },
}

impl RemoteError {
    /// Whether every mirror answered that it has no such file.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Failed { faults, .. }
            if faults.iter().all(|(_, fault)| fault.kind == Kind::Missing))
    }

    /// Whether every mirror answered that it will not give the file, as S3 does for a missing one.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Failed { faults, .. }
            if faults.iter().all(|(_, fault)| fault.kind == Kind::Refused))
    }
}

fn describe(faults: &[(String, Fault)]) -> String {
    let each = faults
        .iter()
        .map(|(mirror, fault)| format!("from {mirror}: {fault}"));
    let mut text = each.collect::<Vec<_>>().join("; nor ");
    let is_outage = |kind| matches!(kind, Kind::Passing | Kind::Busy(_) | Kind::Unreachable);
    if faults.iter().any(|(_, fault)| is_outage(fault.kind)) {
        text.push_str("; check the network and the repository's address, then try again");
    }
    text
}
