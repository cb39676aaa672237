//! Which mirror is tried next, when, for how long, and when to give up.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use super::error::{Fault, Kind};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How often in a row a mirror may be unreachable or wrong. The pauses between add up to about 1.3 s.
const STRIKES: u32 = 6;
/// The longest silence that is borne while another mirror could be asked.
const LONGEST_SHARE: Duration = Duration::from_secs(5);
/// Keeps the sums of instants and durations in range, whatever the user asks for.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// How far into the file a try came, and when.
#[derive(Clone, Copy)]
pub struct Progress {
    pub reached: u64,
    pub at: Instant,
}

/// A mirror's standing within one attempt.
pub struct Turn<M> {
    mirror: M,
    due: Instant,
    failures: u32,
    strikes: u32,
    reached: u64,
    fault: Option<Fault>,
}

impl<M> Turn<M> {
    pub fn mirror(&self) -> &M {
        &self.mirror
    }
}

pub struct Schedule<M> {
    waiting: VecDeque<Turn<M>>,
    dismissed: Vec<Turn<M>>,
    limit: Duration,
    deadline: Instant,
}

impl<M> Schedule<M> {
    pub fn new(mirrors: Vec<M>, timeout: Duration) -> Self {
        // The kernel repeats a failed read once, and both must end within twice the timeout.
        let limit = timeout.min(LONGEST_TIMEOUT).mul_f64(0.9);
        let now = Instant::now();
        let turn = |mirror| Turn {
            mirror,
            due: now,
            failures: 0,
            strikes: 0,
            reached: 0,
            fault: None,
        };
        Self {
            waiting: mirrors.into_iter().map(turn).collect(),
            dismissed: Vec::new(),
            limit,
            deadline: now + limit,
        }
    }

    /// Sleeps until a mirror is due, and tells how long it may be silent. `None` means to give up.
    pub fn next(&mut self) -> Option<(Turn<M>, Duration)> {
        let share = match self.waiting.len() {
            // A connection can die in the middle of a body, so leave time to resume on another.
            0 | 1 => self.limit.mul_f64(0.8),
            mirrors => self.limit.div_f64(mirrors as f64).min(LONGEST_SHARE),
        };
        let first = self.waiting.front()?;
        let start = first.due.max(Instant::now());
        let left = match first.fault {
            // Every mirror is asked once, however the others have used the time.
            None => self.limit,
            Some(_) => self.deadline.saturating_duration_since(start),
        };
        // A try with no time to succeed would only replace the real cause with "silent".
        if first.fault.is_some() && left < FIRST_PAUSE {
            return None;
        }
        thread::sleep(start.saturating_duration_since(Instant::now()));
        Some((self.waiting.pop_front()?, share.min(left)))
    }

    pub fn record(&mut self, mut turn: Turn<M>, fault: Fault, progress: Option<Progress>) {
        if let Some(Progress { reached, at }) = progress {
            // Only new ground counts, or a server that always breaks off at the same byte would keep
            // us for ever. Wrong bytes are not silence either, and the strikes bound those.
            if reached > turn.reached || fault.kind == Kind::Wrong {
                self.deadline = self.deadline.max(at + self.limit);
            }
            if reached > turn.reached {
                (turn.reached, turn.failures, turn.strikes) = (reached, 0, 0);
            }
        }
        let now = Instant::now();
        let mut pause = back_off(turn.failures);
        turn.failures += 1;
        match fault.kind {
            Kind::Passing => {}
            Kind::Busy(asked) => {
                let left = self.deadline.saturating_duration_since(now);
                pause = pause.max(asked.min(left.mul_f64(0.75)));
            }
            Kind::Unreachable | Kind::Wrong => turn.strikes += 1,
            Kind::Missing | Kind::Refused | Kind::Stop => turn.strikes = STRIKES,
        }
        turn.due = now + pause;
        turn.fault = Some(fault);
        if turn.strikes >= STRIKES {
            self.dismissed.push(turn);
        } else {
            let place = self.waiting.partition_point(|other| other.due <= turn.due);
            self.waiting.insert(place, turn);
        }
    }

    pub fn into_faults(self) -> impl Iterator<Item = (M, Fault)> {
        let turns = self.dismissed.into_iter().chain(self.waiting);
        turns.filter_map(|turn| Some((turn.mirror, turn.fault?)))
    }
}

/// Doubles with each failure, less a random part, so that a fleet does not come back in step.
fn back_off(failures: u32) -> Duration {
    let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures));
    let chance = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
    pause.min(LONGEST_PAUSE).mul_f64(1.0 - chance / 4.0)
}
