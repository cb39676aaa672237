//! Takes a request to the running daemon, or else answers it in this process.

use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};

use super::Context;
use crate::daemon::Client;
use crate::error::Failure;
use crate::install;
use crate::service::{Progress, Request, Response, Service};

const TICK: Duration = Duration::from_millis(100);

impl Context {
    /// Gets the answer from the daemon if one runs, and else from a service in this process.
    pub fn ask(&self, request: Request) -> Result<Response> {
        if let Some(followed) = self.compare_options_with_daemon()? {
            log::warn!("--channel is ignored: the running daemon follows {followed}");
        }
        self.send(request)
    }

    /// For commands that would run or lock other versions than `--channel` asks for.
    pub fn refuse_other_channel(&self) -> Result<()> {
        let Some(followed) = self.compare_options_with_daemon()? else {
            return Ok(());
        };
        let cause = format!("--channel cannot apply: the running daemon follows {followed}");
        let hint = "name the version, as in node@22, or pass another --data, or run `apkg unmount`";
        Err(Failure::other(cause).hint(hint).into())
    }

    /// Returns the running daemon's channel, if `--channel` names another. Warns if the daemon
    /// fetches ahead although this command was told not to.
    fn compare_options_with_daemon(&self) -> Result<Option<String>> {
        let is_metered = self.options.fetch_ahead()? == Some(false);
        if self.options.channel.is_none() && !is_metered {
            return Ok(None);
        }
        let db = self.options.db.as_deref();
        let ask = |daemon: Client| {
            daemon.execute(db, Request::Status, &mut |_| ControlFlow::Continue(()))
        };
        let Some(Response::Status(status)) = Client::if_running(&self.options.data()?, ask)? else {
            return Ok(None);
        };
        if is_metered && status.fetch_ahead {
            log::warn!(
                "the running daemon fetches ahead; to stop that, unmount and mount again with --fetch-ahead off"
            );
        }
        let Some(channel) = &self.options.channel else {
            return Ok(None);
        };
        let mut databases = status.databases.into_iter();
        let Some(database) = databases.find(|known| db.is_none_or(|db| known.name == db)) else {
            return Ok(None);
        };
        self.out.warn(database.channel_warning.as_slice());
        Ok((database.channel != *channel).then_some(database.channel))
    }

    fn send(&self, request: Request) -> Result<Response> {
        let db = self.options.db.as_deref();
        let data = self.options.data()?;
        self.with_progress(|progress| {
            let ask = |daemon: Client| daemon.execute(db, request.clone(), progress);
            match Client::if_running(&data, ask)? {
                Some(response) => Ok(response),
                None => Service::open(self.options.settings()?)?.execute(db, request, progress),
            }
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

    /// Shows `work`'s progress on a terminal, and clears it afterwards.
    pub fn with_progress<T>(
        &self,
        work: impl FnOnce(&mut dyn FnMut(Progress) -> ControlFlow<()>) -> T,
    ) -> T {
        let shown = std::io::stderr().is_terminal() && !self.out.quiet;
        let mut display = ProgressDisplay::default();
        work(&mut |progress| {
            if shown {
                display.show(progress);
            }
            ControlFlow::Continue(())
        })
    }
}

/// For a response of another kind than the request has.
pub fn unexpected() -> anyhow::Error {
    anyhow!(
        "the daemon gave an answer that does not fit; it may be another release, so mount again"
    )
}

#[derive(Default)]
struct ProgressDisplay {
    /// With its subject, and whether it counts bytes.
    current: Option<(ProgressBar, String, bool)>,
}

impl ProgressDisplay {
    fn show(&mut self, progress: Progress) {
        let (what, bytes) = match progress {
            Progress::Busy { what } => (what, None),
            Progress::Bytes { what, done, total } => (what, Some((done, total))),
        };
        let is_same =
            |(_, old, counts): &(_, String, bool)| *old == what && *counts == bytes.is_some();
        if !self.current.as_ref().is_some_and(is_same) {
            self.clear();
            self.current = Some((bar(&what, bytes), what, bytes.is_some()));
        }
        if let (Some((bar, ..)), Some((done, _))) = (&self.current, bytes) {
            bar.set_position(done);
        }
    }

    fn clear(&mut self) {
        if let Some((bar, ..)) = self.current.take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.clear();
    }
}

/// A spinner, or with `bytes` done and in all, a progress bar.
pub fn bar(what: &str, bytes: Option<(u64, u64)>) -> ProgressBar {
    let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let colour = if plain { "" } else { ".cyan" };
    let (bar, template) = match bytes {
        None => (
            ProgressBar::new_spinner(),
            format!("{{spinner:{colour}}} {{wide_msg}}"),
        ),
        Some((done, total)) => (
            ProgressBar::new(total).with_position(done),
            format!(
                "{{wide_msg}} {{bar:12{colour}}} {{bytes:>10}}/{{total_bytes}} {{bytes_per_sec:>12}}"
            ),
        ),
    };
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = bar.with_style(style).with_message(what.to_owned());
    bar.tick();
    bar.enable_steady_tick(TICK);
    bar
}
