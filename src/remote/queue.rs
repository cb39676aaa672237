//! Keeps readers that the kernel has queued from each waiting a whole time limit.
//!
//! Those who want the same page or name reach us one by one, each when the one before has failed.
//! They have all been waiting since the first began, so an attempt that follows a time-out at once
//! gets only a short try. The server is still asked, and full tries soon resume.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The longest pause between a failure and an attempt that counts as queued behind it.
const AT_ONCE: Duration = Duration::from_millis(250);
const SHORTEST_TRY: Duration = Duration::from_millis(250);
const TRIES_PER_LIMIT: u32 = 20;

pub struct Queues {
    timeout: Duration,
    by_path: Mutex<HashMap<String, Queue>>,
}

struct Queue {
    timed_out: Instant,
    last_failed: Instant,
}

impl Queues {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            by_path: Mutex::default(),
        }
    }

    /// The time limit for an attempt that starts `now`.
    pub fn limit(&self, path: &str, now: Instant) -> Duration {
        let mut queues = self.by_path.lock();
        queues.retain(|_, queue| now - queue.timed_out < self.timeout);
        match queues.get(path) {
            Some(queue) if now - queue.last_failed < AT_ONCE => (self.timeout / TRIES_PER_LIMIT)
                .max(SHORTEST_TRY)
                .min(self.timeout),
            _ => self.timeout,
        }
    }

    pub fn note_failure(&self, path: &str, started: Instant, now: Instant) {
        let mut queues = self.by_path.lock();
        if now - started > self.timeout / 2 {
            queues.insert(
                path.to_owned(),
                Queue {
                    timed_out: now,
                    last_failed: now,
                },
            );
        } else if let Some(queue) = queues.get_mut(path) {
            queue.last_failed = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_attempts_right_behind_a_time_out_are_short_and_not_for_long() {
        let (limit, start) = (Duration::from_secs(20), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let queues = Queues::new(limit);
        queues.note_failure("a", at(0), at(1));
        assert_eq!(queues.limit("a", at(1)), limit, "a quick refusal");

        queues.note_failure("a", at(1), at(19));
        assert_eq!(queues.limit("b", at(19)), limit, "another file");
        assert_eq!(queues.limit("a", at(20)), limit, "a new reader");
        for second in 19..39 {
            assert_eq!(queues.limit("a", at(second)), Duration::from_secs(1));
            queues.note_failure("a", at(second), at(second + 1));
        }
        assert_eq!(
            queues.limit("a", at(39)),
            limit,
            "a program that keeps trying"
        );
    }
}
