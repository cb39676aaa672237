//! Bytes from a repository's mirrors, over HTTP(S) or from a directory.
//!
//! This layer knows nothing of what the bytes mean. Its caller checks them inside
//! [`Remote::attempt`], so that wrong bytes lead to another try just as a broken connection does.

mod body;
mod connector;
mod error;
mod http;
mod location;
mod proxy;
mod queue;
mod schedule;

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::body::Body;
use self::error::Kind;
pub use self::error::{Fault, RemoteError};
use self::http::Client;
pub use self::location::Location;
use self::location::RepositoryPath;
use self::queue::Queues;
use self::schedule::{Progress, Schedule};

/// How long a mirror that failed is asked last.
const AVOIDANCE: Duration = Duration::from_secs(60);

/// One repository, behind any number of mirrors.
pub struct Remote {
    sites: Vec<Site>,
    client: Client,
    queues: Queues,
    fetched: AtomicU64,
}

struct Site {
    location: Location,
    failed_at: Mutex<Option<Instant>>,
}

impl Site {
    fn is_avoided(&self) -> bool {
        self.failed_at
            .lock()
            .is_some_and(|at| at.elapsed() < AVOIDANCE)
    }
}

impl Remote {
    /// `mirrors` are URLs or directories, in order of preference. Nothing is contacted yet.
    pub fn new(mirrors: &[String], timeout: Duration) -> Result<Self, RemoteError> {
        let site = |text: &String| {
            Ok(Site {
                location: Location::parse(text)?,
                failed_at: Mutex::default(),
            })
        };
        if mirrors.is_empty() {
            return Err(RemoteError::NoMirror);
        }
        Ok(Self {
            sites: mirrors.iter().map(site).collect::<Result<_, _>>()?,
            client: Client::new(),
            queues: Queues::new(timeout),
            fetched: AtomicU64::new(0),
        })
    }

    /// The mirrors as they may be shown: without credentials.
    pub fn mirrors(&self) -> Vec<String> {
        self.sites
            .iter()
            .map(|site| site.location.to_string())
            .collect()
    }

    pub fn bytes_fetched(&self) -> u64 {
        self.fetched.load(Ordering::Relaxed)
    }

    /// Runs `fetch` on one mirror after another, with back-off, until it succeeds, no mirror is
    /// worth asking again, or nothing new has arrived within the time limit.
    ///
    /// `fetch` keeps what it has received, so that its next run asks only for the rest.
    pub fn attempt<T>(
        &self,
        path: &str,
        mut fetch: impl FnMut(&Mirror) -> Result<T, Fault>,
    ) -> Result<T, RemoteError> {
        let path = RepositoryPath::new(path)?;
        let mut sites: Vec<&Site> = self.sites.iter().collect();
        sites.sort_by_cached_key(|site| site.is_avoided());
        let started = Instant::now();
        let mut schedule = Schedule::new(sites, self.queues.limit(path.as_str(), started));

        while let Some((turn, patience)) = schedule.next() {
            let site = *turn.mirror();
            let mirror = Mirror {
                remote: self,
                location: &site.location,
                path,
                patience,
                progress: Cell::new(None),
            };
            let mut fault = match fetch(&mirror) {
                Ok(value) => {
                    *site.failed_at.lock() = None;
                    return Ok(value);
                }
                Err(fault) if fault.kind == Kind::Stop => {
                    return Err(RemoteError::Stopped(fault.cause));
                }
                Err(fault) => fault,
            };
            log::debug!("{path} from {}: {fault}", site.location);
            // A mirror may hold only some of the packages, and be good for those.
            if fault.kind != Kind::Missing {
                *site.failed_at.lock() = Some(Instant::now());
                if matches!(site.location, Location::Directory(_)) {
                    fault.kind = Kind::Refused;
                }
            }
            schedule.record(turn, fault, mirror.progress.get());
        }
        self.queues
            .note_failure(path.as_str(), started, Instant::now());
        let faults = schedule.into_faults();
        Err(RemoteError::Failed {
            path: path.to_string(),
            faults: faults
                .map(|(site, fault)| (site.location.to_string(), fault))
                .collect(),
        })
    }
}

/// One file on one mirror, for the length of one try.
pub struct Mirror<'a> {
    remote: &'a Remote,
    location: &'a Location,
    path: RepositoryPath<'a>,
    /// The longest wait for a response's head, or for the next piece of its body.
    patience: Duration,
    progress: Cell<Option<Progress>>,
}

impl Mirror<'_> {
    /// Exactly these bytes of the file, whatever the server makes of the request.
    pub fn range(&self, bytes: Range<u64>) -> Result<Body<'_>, Fault> {
        Body::open(self, Some(bytes))
    }

    /// The file from start to end. The caller sets the limit on its length.
    pub fn whole(&self) -> Result<Body<'_>, Fault> {
        Body::open(self, None)
    }

    fn received(&self, count: usize, reached: u64) {
        self.remote
            .fetched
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
    http::content_range(first);
    if let (Ok(Location::Web(url)), Ok(path)) =
        (Location::parse(first), RepositoryPath::new(second))
    {
        url.join(path);
    }
    if let Ok(uri) = first.parse() {
        location::follow(&uri, second);
        proxy::is_exempt(second, &uri);
    }
}
