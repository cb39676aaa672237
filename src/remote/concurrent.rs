//! Requests that run on threads of their own: one file from every mirror at once, and a file that
//! may be needed soon.
//!
//! The threads are not joined, so that a silent server or a hung network share cannot hold up the
//! caller. Each ends by itself after its current try.

use std::io::Read;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::error::{Fault, RemoteError};
use super::location::{Location, RepositoryPath};
use super::{MirrorFile, Remote};

/// How long the others are waited for once a usable answer has arrived.
const MAX_EXTRA_WAIT: Duration = Duration::from_millis(1800);
/// Within that time, a mirror is waited for until it has failed this often, which takes 150 ms.
const MAX_AWAITED_FAILURES: u32 = 3;

/// What one mirror answered, or why it did not.
pub struct Answer<T> {
    /// Without credentials.
    pub mirror: String,
    pub result: Result<T, Fault>,
}

/// What a mirror's thread reports.
enum Event<T> {
    Tried(Result<T, Fault>),
    Finished,
}

/// What is known of a mirror so far.
struct Pending<T> {
    last_result: Result<T, Fault>,
    tries: u32,
    is_finished: bool,
}

impl Remote {
    /// Runs `fetch` on all mirrors at once, each with retries, and returns their answers in the
    /// mirrors' order. After the first answer that `is_usable`, the rest get under two seconds.
    pub fn ask_all<T: Send + 'static>(
        self: &Arc<Self>,
        path: &str,
        fetch: impl Fn(&MirrorFile) -> Result<T, Fault> + Send + Sync + 'static,
        is_usable: impl Fn(&T) -> bool,
    ) -> Result<Vec<Answer<T>>, RemoteError> {
        RepositoryPath::new(path)?;
        let (fetch, (sender, events)) = (Arc::new(fetch), mpsc::channel());
        let mut pending = Vec::new();
        for index in 0..self.mirrors.len() {
            let (fetch, sender) = (fetch.clone(), sender.clone());
            self.spawn(path, move |remote, path| {
                // The caller gets each try's result as an event, so the summary is of no use.
                let _ = remote.retry(vec![&remote.mirrors[index]], path, |file| {
                    let result = fetch(file);
                    let for_retry = result.as_ref().map(drop).map_err(Fault::duplicate);
                    match sender.send((index, Event::Tried(result))) {
                        Ok(()) => for_retry,
                        Err(_) => Err(Fault::stop("the answer is no longer needed")),
                    }
                });
                let _ = sender.send((index, Event::Finished));
            })?;
            pending.push(Pending {
                last_result: Err(Fault::timed_out()),
                tries: 0,
                is_finished: false,
            });
        }
        drop(sender);
        collect(&events, &mut pending, is_usable);

        let answers = self.mirrors.iter().zip(pending).map(|(mirror, pending)| {
            let result = pending.last_result;
            if result.as_ref().is_err_and(|fault| !fault.may_be_absence()) {
                mirror.record_failure();
            }
            let mirror = mirror.location.to_string();
            Answer { mirror, result }
        });
        Ok(answers.collect())
    }

    /// Starts one try for up to `max_len` bytes of a file from the first mirror. `None` if that is a
    /// directory, where there is no round trip to save.
    pub fn fetch_early(self: &Arc<Self>, path: &str, max_len: u64) -> Option<EarlyFetch> {
        let Location::Web(_) = self.mirrors.first()?.location else {
            return None;
        };
        let (sender, receiver) = mpsc::channel();
        let spawned = self.spawn(path, move |remote, path| {
            let fetched = remote.retry(vec![&remote.mirrors[0]], path, |file| {
                let mut bytes = Vec::new();
                let body = file.whole().map_err(Fault::stop)?;
                (body.take(max_len).read_to_end(&mut bytes)).map_err(Fault::stop)?;
                Ok(bytes)
            });
            match fetched {
                Ok(bytes) => drop(sender.send(bytes)),
                Err(error) => log::debug!("{path}: {error}"),
            }
        });
        spawned.ok().map(|()| EarlyFetch(receiver))
    }

    fn spawn(
        self: &Arc<Self>,
        path: &str,
        work: impl FnOnce(&Self, RepositoryPath) + Send + 'static,
    ) -> Result<(), RemoteError> {
        let (remote, path) = (self.clone(), path.to_owned());
        let run = move || RepositoryPath::new(&path).map(|path| work(&remote, path));
        match thread::Builder::new().name("mirror".to_owned()).spawn(run) {
            Ok(_) => Ok(()),
            Err(error) => Err(RemoteError::Stopped(error.into())),
        }
    }
}

/// Applies events to `pending` until no mirror is worth waiting for.
fn collect<T>(
    events: &mpsc::Receiver<(usize, Event<T>)>,
    pending: &mut [Pending<T>],
    is_usable: impl Fn(&T) -> bool,
) {
    let mut deadline: Option<Instant> = None;
    let is_awaited =
        |mirror: &Pending<T>| !mirror.is_finished && mirror.tries < MAX_AWAITED_FAILURES;
    loop {
        let received = match deadline {
            None => events.recv().ok(),
            Some(_) if !pending.iter().any(is_awaited) => None,
            Some(end) => (events.recv_timeout(end.saturating_duration_since(Instant::now()))).ok(),
        };
        match received {
            None => return,
            Some((index, Event::Finished)) => pending[index].is_finished = true,
            Some((index, Event::Tried(result))) => {
                if result.as_ref().is_ok_and(&is_usable) {
                    deadline.get_or_insert(Instant::now() + MAX_EXTRA_WAIT);
                }
                pending[index].last_result = result;
                pending[index].tries += 1;
            }
        }
    }
}

/// A download that [`Remote::fetch_early`] has started.
pub struct EarlyFetch(mpsc::Receiver<Vec<u8>>);

impl EarlyFetch {
    /// The bytes, unchecked. `None` if the download failed, or does not end within two seconds.
    pub fn wait(self) -> Option<Vec<u8>> {
        self.0.recv_timeout(MAX_EXTRA_WAIT).ok()
    }
}
