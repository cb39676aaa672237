//! Bytes from a repository's mirrors, over HTTP(S) or from a directory.
//!
//! This layer does not interpret the bytes. Its caller checks them inside [`Remote::attempt`], so
//! that wrong bytes lead to another try just as a broken connection does.

mod body;
mod certificates;
mod concurrent;
mod connector;
mod error;
mod http;
mod link;
mod location;
mod proxy;
mod response;
mod retry;
mod tcp;
mod timeouts;
mod tls;

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::body::Body;
pub use self::concurrent::{Answer, EarlyFetch};
use self::error::FaultKind;
pub use self::error::{Fault, RemoteError};
use self::http::Client;
pub use self::link::Link;
use self::link::{LinkMeter, MeteredResponse};
pub use self::location::Location;
use self::location::RepositoryPath;
use self::retry::{Progress, RetrySchedule};
use self::timeouts::RecentTimeouts;

/// For this long after a failure, a mirror is asked after the others.
const FAILURE_PENALTY: Duration = Duration::from_secs(60);

/// One repository, behind any number of mirrors.
pub struct Remote {
    mirrors: Vec<Mirror>,
    client: Client,
    timeouts: RecentTimeouts,
    /// The link to the mirror that last sent a range.
    latest_meter: Mutex<Option<Arc<LinkMeter>>>,
    bytes_fetched: AtomicU64,
}

/// One copy of the repository.
struct Mirror {
    location: Location,
    failed_at: Mutex<Option<Instant>>,
    meter: Arc<LinkMeter>,
}

impl Mirror {
    fn new(location: Location) -> Self {
        let failed_at = Mutex::default();
        Self {
            location,
            failed_at,
            meter: Arc::default(),
        }
    }

    fn failed_recently(&self) -> bool {
        self.failed_at
            .lock()
            .is_some_and(|at| at.elapsed() < FAILURE_PENALTY)
    }

    fn record_failure(&self) {
        *self.failed_at.lock() = Some(Instant::now());
    }
}

impl Remote {
    /// `mirrors` are URLs or directories, in order of preference. Nothing is contacted yet.
    pub fn new(mirrors: &[String], timeout: Duration) -> Result<Self, RemoteError> {
        if mirrors.is_empty() {
            return Err(RemoteError::NoMirror);
        }
        let locations = mirrors.iter().map(|text| Location::parse(text));
        Ok(Self::at(locations.collect::<Result<_, _>>()?, timeout))
    }

    /// For one file at an `http(s)` URL. Every path that is asked for leads to it.
    pub fn of_file(url: &str, timeout: Duration) -> Result<Self, RemoteError> {
        Ok(Self::at(vec![Location::of_file(url)?], timeout))
    }

    fn at(locations: Vec<Location>, timeout: Duration) -> Self {
        Self {
            mirrors: locations.into_iter().map(Mirror::new).collect(),
            client: Client::new(),
            timeouts: RecentTimeouts::new(timeout),
            latest_meter: Mutex::default(),
            bytes_fetched: AtomicU64::new(0),
        }
    }

    /// The mirrors as they may be shown: without credentials.
    pub fn mirrors(&self) -> Vec<String> {
        self.mirrors
            .iter()
            .map(|mirror| mirror.location.to_string())
            .collect()
    }

    pub fn bytes_fetched(&self) -> u64 {
        self.bytes_fetched.load(Ordering::Relaxed)
    }

    /// The link to the mirror that is in use. `None` if it is a directory, has not been measured
    /// yet, or answers a range with the whole file.
    pub fn link(&self) -> Option<Link> {
        self.latest_meter.lock().as_ref()?.link()
    }

    /// Runs `fetch` on one mirror after another, with back-off, until it succeeds, no mirror is
    /// worth asking again, or nothing new has arrived within the time limit.
    ///
    /// `fetch` keeps what it has received, so that its next run asks only for the rest.
    pub fn attempt<T>(
        &self,
        path: &str,
        fetch: impl FnMut(&MirrorFile) -> Result<T, Fault>,
    ) -> Result<T, RemoteError> {
        self.attempt_preferring(&[], path, fetch)
    }

    /// As [`Remote::attempt`], but the mirrors at the positions `preferred` are asked first.
    pub fn attempt_preferring<T>(
        &self,
        preferred: &[usize],
        path: &str,
        mut fetch: impl FnMut(&MirrorFile) -> Result<T, Fault>,
    ) -> Result<T, RemoteError> {
        let path = RepositoryPath::new(path)?;
        let mut order: Vec<_> = self.mirrors.iter().enumerate().collect();
        order.sort_by_cached_key(|(index, mirror)| {
            (!preferred.contains(index), mirror.failed_recently())
        });
        let mirrors = order.into_iter().map(|(_, mirror)| mirror).collect();
        self.retry(mirrors, path, |file| {
            let result = fetch(file);
            match result.as_ref().map_err(|fault| fault.kind) {
                Ok(_) => *file.mirror.failed_at.lock() = None,
                // A mirror may hold only some of the packages, and be good for those.
                Err(FaultKind::Missing | FaultKind::Fatal) => {}
                Err(_) => file.mirror.record_failure(),
            }
            result
        })
    }

    /// The retry loop of [`Remote::attempt`], over `mirrors` in the order given.
    fn retry<T>(
        &self,
        mirrors: Vec<&Mirror>,
        path: RepositoryPath,
        mut fetch: impl FnMut(&MirrorFile) -> Result<T, Fault>,
    ) -> Result<T, RemoteError> {
        let started = Instant::now();
        let mut schedule = RetrySchedule::new(mirrors, self.timeouts.limit(path.as_str(), started));
        while let Some((candidate, silence_limit)) = schedule.next() {
            let mirror = *candidate.mirror();
            let file = MirrorFile {
                remote: self,
                mirror,
                path,
                silence_limit,
                progress: Cell::new(None),
            };
            let fault = match fetch(&file) {
                Ok(value) => return Ok(value),
                Err(fault) if fault.kind == FaultKind::Fatal => {
                    return Err(RemoteError::Stopped(fault.cause));
                }
                Err(fault) => fault,
            };
            log::debug!("{path} from {}: {fault}", mirror.location);
            match mirror.location {
                // Reading the same file again would give the same result.
                Location::Directory(_) => schedule.exclude(candidate, fault),
                Location::Web(_) => schedule.record(candidate, fault, file.progress.get()),
            }
        }
        self.timeouts
            .record_failure(path.as_str(), started, Instant::now());
        let faults = schedule.into_faults();
        Err(RemoteError::Failed {
            path: path.to_string(),
            faults: faults
                .map(|(mirror, fault)| (mirror.location.to_string(), fault))
                .collect(),
        })
    }
}

/// One file on one mirror, for the length of one try.
pub struct MirrorFile<'a> {
    remote: &'a Remote,
    mirror: &'a Mirror,
    path: RepositoryPath<'a>,
    /// The longest wait for a response's head, or for the next piece of its body.
    silence_limit: Duration,
    progress: Cell<Option<Progress>>,
}

impl MirrorFile<'_> {
    /// Exactly these bytes of the file, even if the server sends another range.
    pub fn range(&self, bytes: Range<u64>) -> Result<Body<'_>, Fault> {
        Body::open(self, Some(bytes))
    }

    /// The file from start to end. The caller sets the limit on its length.
    pub fn whole(&self) -> Result<Body<'_>, Fault> {
        Body::open(self, None)
    }

    /// Starts to measure a response to a range request, whose head took `delay` to come.
    fn meter(&self, delay: Duration, ignores_range: bool) -> Option<MeteredResponse<'_>> {
        let meter = matches!(self.mirror.location, Location::Web(_)).then_some(&self.mirror.meter);
        *self.remote.latest_meter.lock() = meter.cloned();
        Some(meter?.begin(delay, ignores_range))
    }

    /// Notes that `count` more bytes have arrived, which end at the offset `reached`.
    fn record_progress(&self, count: usize, reached: u64) {
        self.remote
            .bytes_fetched
            .fetch_add(count as u64, Ordering::Relaxed);
        self.progress.set(Some(Progress {
            reached,
            at: Instant::now(),
        }));
    }
}

/// Gives two texts to each of this layer's parsers.
#[cfg(fuzzing)]
pub fn fuzz(first: &str, second: &str) {
    response::content_range(first);
    response::retry_after(first, Some(second));
    certificates::common_name(first.as_bytes());
    if let (Ok(Location::Web(address)), Ok(path)) =
        (Location::parse(first), RepositoryPath::new(second))
    {
        address.join(path);
    }
    if let Ok(url) = first.parse() {
        location::redirect_target(&url, second);
        proxy::is_exempt(second, &url);
    }
}
