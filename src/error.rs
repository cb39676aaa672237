//! The error that callers decide by: a kind, a cause, and hints that say what to do about it.
//!
//! It can be cloned for every reader of a failed download, and it crosses the control socket.
//! `anyhow` adds the context around it that only a person reads.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

/// Between the cause and each hint, when a failure is shown as text.
const HINT_SEPARATOR: &str = "\n  ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// The caller asked to stop. Nothing is wrong with what was being worked on.
    Cancelled,
    /// The repository or the catalog does not have it.
    NotFound,
    /// No mirror answered in time. Trying later may help.
    Unreachable,
    /// Bytes do not match their hash, or are malformed.
    Damaged,
    /// A server or a daemon does not allow it, or a signature is not trusted.
    Refused,
    /// The answer needs the network, and the caller passed [`Wait::No`](crate::wait::Wait::No).
    WouldBlock,
    /// Also stands for any kind that a later release adds.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub kind: ErrorKind,
    pub cause: String,
    pub hints: Vec<String>,
}

impl Failure {
    pub fn new(kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self {
            kind,
            cause: cause.to_string(),
            hints: Vec::new(),
        }
    }

    /// A failure that no caller tells apart from others.
    pub fn other(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Other, cause)
    }

    pub fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "cancelled")
    }

    /// Adds advice, which is shown on a line of its own below the cause.
    #[must_use]
    pub fn hint(mut self, hint: impl fmt::Display) -> Self {
        self.hints.push(hint.to_string());
        self
    }

    /// Puts the name of what failed before the cause.
    #[must_use]
    pub fn about(mut self, subject: impl fmt::Display) -> Self {
        self.cause = format!("{subject}: {}", self.cause);
        self
    }

    /// The failure at the root of `error`, with all of the error's context before its cause.
    pub fn of(error: &anyhow::Error) -> Self {
        let mut failure = Self::other("");
        let mut causes = Vec::new();
        for link in error.chain() {
            let inner = link.downcast_ref().and_then(Self::inside);
            match link.downcast_ref::<Self>().or(inner) {
                Some(root) => {
                    causes.push(root.cause.clone());
                    (failure.kind, failure.hints) = (root.kind, root.hints.clone());
                }
                None => causes.push(link.to_string()),
            }
        }
        failure.cause = causes.join(": ");
        failure
    }

    /// Reads back what [`fmt::Display`] wrote, as a daemon of the first release sends it.
    pub fn from_text(text: &str) -> Self {
        let mut lines = text.split(HINT_SEPARATOR);
        let failure = Self::other(lines.next().unwrap_or_default());
        lines.fold(failure, Self::hint)
    }

    fn inside(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.cause)?;
        (self.hints.iter()).try_for_each(|hint| write!(out, "{HINT_SEPARATOR}{hint}"))
    }
}

impl std::error::Error for Failure {}

/// For code that implements `Read` or the like. Converting back gives the same failure.
impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::other(failure)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match (Self::inside(&error), error.kind()) {
            (Some(failure), _) => failure.clone(),
            (None, io::ErrorKind::WouldBlock) => Self::new(ErrorKind::WouldBlock, error),
            (None, _) => Self::other(error),
        }
    }
}

/// Adds a hint to the error of any result, and keeps its kind.
pub trait WithHint<T> {
    fn hint(self, hint: impl fmt::Display) -> anyhow::Result<T>;
}

impl<T, E: Into<anyhow::Error>> WithHint<T> for Result<T, E> {
    fn hint(self, hint: impl fmt::Display) -> anyhow::Result<T> {
        self.map_err(|error| Failure::of(&error.into()).hint(hint).into())
    }
}

#[cfg(test)]
mod tests {
    use anyhow::Context;

    use super::*;

    #[test]
    fn the_kind_and_the_hints_survive_io_errors_context_and_json() {
        let failure = Failure::new(ErrorKind::Damaged, "bad block").hint("try again");
        let error = Err::<(), _>(io::Error::from(failure))
            .context("zlib")
            .hint("or not");
        let json = serde_json::to_string(&Failure::of(&error.unwrap_err())).unwrap();
        let received: Failure = serde_json::from_str(&json).unwrap();

        assert_eq!(received.kind, ErrorKind::Damaged);
        assert_eq!(received.cause, "zlib: bad block");
        assert_eq!(received.hints, ["try again", "or not"]);
        assert_eq!(
            Failure::from_text(&received.to_string()).hints,
            received.hints
        );
        let later: Failure = serde_json::from_str(&json.replace("Damaged", "Novel")).unwrap();
        assert_eq!(later.kind, ErrorKind::Other);
    }
}
