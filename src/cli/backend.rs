//! Takes a request to the running daemon, or else answers it in this process.

use anyhow::{Result, anyhow};

use super::Context;
use crate::daemon::{Client, Watch};
use crate::error::Failure;
use crate::install;
use crate::service::{Request, Response, Service};

impl Context {
    /// Gets the answer from the daemon if one runs, and else from a service in this process.
    pub fn ask(&self, request: Request) -> Result<Response> {
        if let Some(followed) = self.other_channel_of_daemon()? {
            log::warn!("--channel is ignored: the running daemon follows {followed}");
        }
        self.send(request)
    }

    fn send(&self, request: Request) -> Result<Response> {
        let db = self.options.db.as_deref();
        self.with_progress(|progress| match self.ask_daemon(&request, progress)? {
            Some(response) => Ok(response),
            None => Service::open(self.options.settings()?)?.execute(db, request, progress),
        })
    }

    /// `None` if no daemon runs.
    pub fn ask_daemon(&self, request: &Request, watch: Watch<'_>) -> Result<Option<Response>> {
        let db = self.options.db.as_deref();
        Client::if_running(&self.options.data()?, |daemon| {
            daemon.execute(db, request.clone(), watch)
        })
    }

    /// For a search that has found nothing: adds a hint if there are other databases to look in.
    pub fn with_other_databases_hint(&self, mut failure: Failure) -> Failure {
        let Ok(Response::Status(status)) = self.send(Request::Status) else {
            return failure;
        };
        let mut others: Vec<_> = status.databases.into_iter().map(|it| it.name).collect();
        match &self.options.db {
            Some(chosen) => others.retain(|name| name != chosen),
            None => others = others.into_iter().skip(1).collect(),
        }
        failure.hints.extend(install::other_databases_hint(&others));
        failure
    }
}

/// For a response of another kind than the request has.
pub fn unexpected() -> anyhow::Error {
    anyhow!(
        "the daemon gave an answer that does not fit; it may be another release, so mount again"
    )
}
