//! Checking for a new catalog: after mounting, every hour, and when asked.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use crate::daemon::interim::Service;
use crate::daemon::link::Start;
use crate::database::Database;
use crate::name::Platform;

const INTERVAL: Duration = Duration::from_secs(60 * 60);
/// The wait after a failure. It doubles with each further one: the network may not be up yet.
const FIRST_RETRY: Duration = Duration::from_secs(60);

/// The checks end when this is dropped.
pub struct Updates(SyncSender<()>);

impl Updates {
    pub fn start(service: Arc<Service>, due: Duration) -> io::Result<Self> {
        let (ask, asked) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name("updates".into());
        thread.spawn(move || keep_checking(&service, due, &asked))?;
        Ok(Self(ask))
    }

    pub fn check_now(&self) {
        // If the channel is full, a check is about to start anyway.
        _ = self.0.try_send(());
    }
}

/// How long a server that starts now may leave `database` unchecked. Ask before any fetch.
pub fn due_in(database: &Database, start: Start) -> Duration {
    let (catalog, host) = (&database.catalog, Platform::host());
    if start.is_first() {
        let is_stored = matches!(catalog.state(host), Ok(Some(_)));
        return if is_stored { Duration::ZERO } else { INTERVAL };
    }
    let checked = catalog.last_check(host).succeeded.unwrap_or_default();
    let age = jiff::Timestamp::now().as_second().abs_diff(checked);
    INTERVAL.saturating_sub(Duration::from_secs(age))
}

fn keep_checking(service: &Service, mut due: Duration, asked: &Receiver<()>) {
    service.store().trim();
    let mut retry = FIRST_RETRY;
    while asked.recv_timeout(due) != Err(RecvTimeoutError::Disconnected) {
        let databases = service.databases().iter();
        let failures = databases
            .filter(|database| !check(service, database))
            .count();
        (due, retry) = match failures {
            0 => (INTERVAL, FIRST_RETRY),
            _ => (retry, INTERVAL.min(retry * 2)),
        };
    }
}

fn check(_service: &Service, database: &Database) -> bool {
    let result = database.catalog.update(Platform::host(), &database.remote);
    (result.map_err(|error| log::warn!("cannot update {}: {error:#}", database.settings.name)))
        .is_ok()
}
