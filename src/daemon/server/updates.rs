//! Checking for a new catalog: after mounting, every hour, and when asked.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use crate::daemon::messages::ServerStart;
use crate::database::Database;
use crate::name::Platform;
use crate::service::{Request, Response, Service};

const HOURLY: Schedule = Schedule {
    interval: Duration::from_secs(60 * 60),
    first_retry: Duration::from_secs(60),
};

/// The waits between checks.
#[derive(Clone, Copy)]
struct Schedule {
    interval: Duration,
    /// The wait after a failure, which then doubles. At boot the network may not be up yet.
    first_retry: Duration,
}

/// A thread that checks for new catalogs until this is dropped.
pub struct UpdateChecker(SyncSender<()>);

impl UpdateChecker {
    pub fn start(service: Arc<Service>, due: Duration) -> io::Result<Self> {
        let (ask, asked) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name("updates".into());
        thread.spawn(move || {
            service.store().trim();
            check_repeatedly(due, HOURLY, &asked, || update(&service));
        })?;
        Ok(Self(ask))
    }

    pub fn check_now(&self) {
        // If the channel is full, a check is about to start anyway.
        _ = self.0.try_send(());
    }
}

/// The time until a server that starts now should check `database`.
///
/// Call it before the first catalog is fetched: one that was just fetched needs no check.
pub fn due_in(database: &Database, start: ServerStart) -> Duration {
    let (catalog, host) = (&database.catalog, Platform::host());
    if start.is_first() {
        let is_stored = matches!(catalog.state(host), Ok(Some(_)));
        return if is_stored {
            Duration::ZERO
        } else {
            HOURLY.interval
        };
    }
    let checked = catalog.last_check(host).succeeded.unwrap_or_default();
    let age = jiff::Timestamp::now().as_second().abs_diff(checked);
    HOURLY.interval.saturating_sub(Duration::from_secs(age))
}

/// Calls `check` when it is due or requested. It returns whether it succeeded.
fn check_repeatedly(
    mut due: Duration,
    schedule: Schedule,
    asked: &Receiver<()>,
    mut check: impl FnMut() -> bool,
) {
    let mut retry = schedule.first_retry;
    while asked.recv_timeout(due) != Err(RecvTimeoutError::Disconnected) {
        (due, retry) = match check() {
            true => (schedule.interval, schedule.first_retry),
            false => (retry, schedule.interval.min(retry * 2)),
        };
    }
}

/// Returns whether the check succeeded.
fn update(service: &Service) -> bool {
    if service.databases().is_empty() {
        return true;
    }
    match service.execute(None, Request::Update, &mut |_| ControlFlow::Continue(())) {
        Ok(Response::Updated(updated)) => {
            for update in updated.catalogs.iter().filter(|it| it.changes.changed) {
                log::info!(
                    "{} is now at version {}",
                    update.database,
                    update.changes.version
                );
            }
            updated.warnings.iter().for_each(|it| log::warn!("{it}"));
            true
        }
        Ok(_) => true,
        Err(error) => {
            log::warn!("cannot update: {error:#}");
            false
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOON: Duration = Duration::from_millis(5);

    fn wait_for_three_checks(schedule: Schedule, succeed: bool) {
        let (ask, asked) = mpsc::sync_channel::<()>(1);
        let (checked, checks) = mpsc::channel();
        thread::spawn(move || {
            check_repeatedly(SOON, schedule, &asked, || {
                checked.send(()).is_ok() && succeed
            })
        });
        for _ in 0..3 {
            checks.recv_timeout(Duration::from_secs(30)).unwrap();
        }
        drop(ask);
    }

    #[test]
    fn checks_recur_without_being_asked() {
        wait_for_three_checks(
            Schedule {
                interval: SOON,
                ..HOURLY
            },
            true,
        );
    }

    #[test]
    fn a_failed_check_is_repeated_before_the_hour_is_over() {
        wait_for_three_checks(
            Schedule {
                first_retry: SOON,
                ..HOURLY
            },
            false,
        );
    }
}
