//! Why one try failed, and why all of them did.

use std::error::Error;
use std::io;
use std::time::Duration;

use crate::error::{ErrorKind, Failure};

type Cause = Box<dyn Error + Send + Sync>;

/// The failure of one try on one mirror.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Fault {
    pub(super) kind: FaultKind,
    pub(super) cause: Cause,
}

/// What a fault means for further tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FaultKind {
    /// Silence or a broken transfer: worth trying for as long as there is time.
    Transient,
    /// A server error, with the wait that `Retry-After` asked for. It is tried again in the same way.
    Busy(Duration),
    /// No connection can be made: worth a few tries, in case the server is restarting.
    Unreachable,
    /// The bytes failed their check: worth a few tries, in case they were damaged on the way.
    BadData,
    /// This mirror does not have the file.
    Missing,
    /// Status 403. A bucket answers so for a missing file, and other servers for a wrong password.
    Forbidden,
    /// Status 200 with a web page, which some hosts send for every path that they lack.
    WebPage,
    /// Any other failure that another try on this mirror would repeat.
    Refused,
    /// The cause is local, so no other mirror is tried.
    Fatal,
}

impl Fault {
    pub(super) fn new(kind: FaultKind, cause: impl Into<Cause>) -> Self {
        let cause = cause.into();
        Self { kind, cause }
    }

    /// The bytes arrived, and failed their check.
    pub fn wrong(why: impl Into<Cause>) -> Self {
        Self::new(FaultKind::BadData, why)
    }

    /// Gives up at once, for a reason that is not the mirror's: a full disk, a cancelled command.
    pub fn stop(why: impl Into<Cause>) -> Self {
        Self::new(FaultKind::Fatal, why)
    }

    /// A web page arrived in place of the file.
    pub fn web_page() -> Self {
        Self::new(
            FaultKind::WebPage,
            "the server answered with a web page; check the address",
        )
    }

    /// The same kind and text.
    pub(super) fn duplicate(&self) -> Self {
        Self::new(self.kind, self.to_string())
    }

    /// Whether some hosts answer so for a file that they lack.
    pub(super) fn may_be_absence(&self) -> bool {
        matches!(
            self.kind,
            FaultKind::Missing | FaultKind::Forbidden | FaultKind::WebPage
        )
    }

    /// Whether the mirror is silent, busy or unreachable.
    fn is_outage(&self) -> bool {
        matches!(
            self.kind,
            FaultKind::Transient | FaultKind::Busy(_) | FaultKind::Unreachable
        )
    }

    pub(super) fn timed_out() -> Self {
        Self::new(FaultKind::Transient, "the server did not answer in time")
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

/// Why a repository cannot be used, or why no mirror delivered a file.
#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error("no repository is set; pass --repo, or run `apkg repo add`")]
    NoMirror,
    #[error("cannot use \"{shown}\" as a repository: {why}")]
    BadMirror { shown: String, why: &'static str },
    #[error("cannot use the URL \"{shown}\": {why}")]
    BadUrl { shown: String, why: &'static str },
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
            if faults.iter().all(|(_, fault)| fault.kind == FaultKind::Missing))
    }

    /// Whether every mirror answered as some host does for a missing file: with 404, 403 or a web
    /// page. A wrong address or password can look the same.
    pub fn may_be_absence(&self) -> bool {
        matches!(self, Self::Failed { faults, .. }
            if faults.iter().all(|(_, fault)| fault.may_be_absence()))
    }
}

impl From<RemoteError> for Failure {
    fn from(error: RemoteError) -> Self {
        let kind = match &error {
            RemoteError::Stopped(cause) => {
                (cause.downcast_ref()).map_or(ErrorKind::Other, |failure: &Self| failure.kind)
            }
            RemoteError::Failed { faults, .. } => {
                let any = |is: fn(&Fault) -> bool| faults.iter().any(|(_, fault)| is(fault));
                if any(Fault::is_outage) {
                    ErrorKind::Unreachable
                } else if any(|fault| fault.kind == FaultKind::BadData) {
                    ErrorKind::Damaged
                } else if error.is_not_found() {
                    ErrorKind::NotFound
                } else {
                    ErrorKind::Refused
                }
            }
            _ => ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Lists each mirror with its fault, and adds advice if any of them is down.
fn describe(faults: &[(String, Fault)]) -> String {
    let each = faults
        .iter()
        .map(|(mirror, fault)| format!("from {mirror}: {fault}"));
    let mut text = each.collect::<Vec<_>>().join("; nor ");
    if faults.iter().any(|(_, fault)| fault.is_outage()) {
        text.push_str("; check the network and the repository's address, then try again");
    }
    text
}
