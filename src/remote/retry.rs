//! Which mirror is tried next, when, for how long, and when to give up.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use super::error::{Fault, FaultKind};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// How often in a row a mirror may be unreachable or wrong. The pauses between add up to about 1.3 s.
const MAX_HARD_FAILURES: u32 = 6;
/// How long a mirror may be silent while another could be asked.
const MAX_SILENCE_PER_MIRROR: Duration = Duration::from_secs(5);
/// Keeps the sums of instants and durations in range, whatever the user asks for.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// How far into the file a try came, and when.
#[derive(Clone, Copy)]
pub struct Progress {
    pub reached: u64,
    pub at: Instant,
}

/// A mirror, and what has happened with it during one attempt.
pub struct Candidate<M> {
    mirror: M,
    /// The earliest time for its next try.
    due: Instant,
    /// Failed tries since it last delivered new bytes.
    failures: u32,
    /// Those among them in which it was unreachable or sent wrong bytes.
    hard_failures: u32,
    /// The highest file offset that it has delivered.
    reached: u64,
    last_fault: Option<Fault>,
}

impl<M> Candidate<M> {
    pub fn mirror(&self) -> &M {
        &self.mirror
    }
}

/// The tries of one attempt. `waiting` is sorted by when each mirror is due.
pub struct RetrySchedule<M> {
    waiting: VecDeque<Candidate<M>>,
    excluded: Vec<Candidate<M>>,
    limit: Duration,
    deadline: Instant,
}

impl<M> RetrySchedule<M> {
    pub fn new(mirrors: Vec<M>, timeout: Duration) -> Self {
        // The kernel repeats a failed read once, and both must end within twice the timeout.
        let limit = timeout.min(MAX_TIMEOUT).mul_f64(0.9);
        let now = Instant::now();
        let candidate = |mirror| Candidate {
            mirror,
            due: now,
            failures: 0,
            hard_failures: 0,
            reached: 0,
            last_fault: None,
        };
        Self {
            waiting: mirrors.into_iter().map(candidate).collect(),
            excluded: Vec::new(),
            limit,
            deadline: now + limit,
        }
    }

    /// Sleeps until a mirror is due, and tells how long it may be silent. `None` means to give up.
    pub fn next(&mut self) -> Option<(Candidate<M>, Duration)> {
        let silence_limit = match self.waiting.len() {
            // A connection can die in the middle of a body, so leave time to resume on another.
            0 | 1 => self.limit.mul_f64(0.8),
            mirrors => self
                .limit
                .div_f64(mirrors as f64)
                .min(MAX_SILENCE_PER_MIRROR),
        };
        let first = self.waiting.front()?;
        let start = first.due.max(Instant::now());
        let left = match first.last_fault {
            // Every mirror is asked once, however the others have used the time.
            None => self.limit,
            Some(_) => self.deadline.saturating_duration_since(start),
        };
        // A try with no time to succeed would only replace the real cause with a time-out.
        if first.last_fault.is_some() && left < FIRST_PAUSE {
            return None;
        }
        thread::sleep(start.saturating_duration_since(Instant::now()));
        Some((self.waiting.pop_front()?, silence_limit.min(left)))
    }

    /// Takes back a mirror whose try has failed, and decides whether and when it is tried again.
    pub fn record(
        &mut self,
        mut candidate: Candidate<M>,
        fault: Fault,
        progress: Option<Progress>,
    ) {
        if let Some(Progress { reached, at }) = progress {
            // Only new bytes extend the deadline: a server that always breaks off at the same byte
            // would otherwise be tried for ever. Wrong bytes extend it too, since their tries are counted.
            if reached > candidate.reached || fault.kind == FaultKind::BadData {
                self.deadline = self.deadline.max(at + self.limit);
            }
            if reached > candidate.reached {
                (
                    candidate.reached,
                    candidate.failures,
                    candidate.hard_failures,
                ) = (reached, 0, 0);
            }
        }
        let now = Instant::now();
        let mut pause = back_off(candidate.failures);
        candidate.failures += 1;
        match fault.kind {
            FaultKind::Transient => {}
            FaultKind::Busy(asked) => {
                let left = self.deadline.saturating_duration_since(now);
                pause = pause.max(asked.min(left.mul_f64(0.75)));
            }
            FaultKind::Unreachable | FaultKind::BadData => candidate.hard_failures += 1,
            _ => return self.exclude(candidate, fault),
        }
        candidate.due = now + pause;
        candidate.last_fault = Some(fault);
        if candidate.hard_failures >= MAX_HARD_FAILURES {
            self.excluded.push(candidate);
        } else {
            let place = self
                .waiting
                .partition_point(|other| other.due <= candidate.due);
            self.waiting.insert(place, candidate);
        }
    }

    /// Takes back a mirror that is not to be tried again.
    pub fn exclude(&mut self, mut candidate: Candidate<M>, fault: Fault) {
        candidate.last_fault = Some(fault);
        self.excluded.push(candidate);
    }

    /// Each mirror that was tried, with its last fault.
    pub fn into_faults(self) -> impl Iterator<Item = (M, Fault)> {
        let candidates = self.excluded.into_iter().chain(self.waiting);
        candidates.filter_map(|candidate| Some((candidate.mirror, candidate.last_fault?)))
    }
}

/// Doubles with each failure. A random part is taken off, so that many clients do not retry at once.
fn back_off(failures: u32) -> Duration {
    let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures));
    let chance = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
    pause.min(MAX_PAUSE).mul_f64(1.0 - chance / 4.0)
}
