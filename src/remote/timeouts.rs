//! Shortens the time limit for readers that have already waited in the kernel.
//!
//! The kernel sends requests for the same page or name one at a time, each after the previous one
//! has failed. With a full time limit for each, the last of ten readers would wait ten times as
//! long. So an attempt that starts right after a time-out on the same file gets a short limit, for
//! at most one full time limit after that time-out.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The longest pause between a failure and an attempt that counts as queued behind it.
const QUEUED_WITHIN: Duration = Duration::from_millis(250);
const MIN_SHORT_LIMIT: Duration = Duration::from_millis(250);
/// The short limit is the full one divided by this.
const SHORT_LIMIT_DIVISOR: u32 = 20;

/// The files on which an attempt has timed out within the last time limit.
pub struct RecentTimeouts {
    timeout: Duration,
    by_path: Mutex<HashMap<String, Timeout>>,
}

/// When a file last timed out, and when an attempt on it last failed in any way.
struct Timeout {
    timed_out: Instant,
    last_failed: Instant,
}

impl RecentTimeouts {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            by_path: Mutex::default(),
        }
    }

    /// The time limit for an attempt that starts `now`.
    pub fn limit(&self, path: &str, now: Instant) -> Duration {
        let mut recent = self.by_path.lock();
        recent.retain(|_, last| now - last.timed_out < self.timeout);
        match recent.get(path) {
            Some(last) if now - last.last_failed < QUEUED_WITHIN => (self.timeout
                / SHORT_LIMIT_DIVISOR)
                .max(MIN_SHORT_LIMIT)
                .min(self.timeout),
            _ => self.timeout,
        }
    }

    /// A failure counts as a time-out if the attempt took over half of the limit.
    pub fn record_failure(&self, path: &str, started: Instant, now: Instant) {
        let mut recent = self.by_path.lock();
        if now - started > self.timeout / 2 {
            recent.insert(
                path.to_owned(),
                Timeout {
                    timed_out: now,
                    last_failed: now,
                },
            );
        } else if let Some(last) = recent.get_mut(path) {
            last.last_failed = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_short_only_right_after_a_time_out_on_the_same_file() {
        let (limit, start) = (Duration::from_secs(20), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let recent = RecentTimeouts::new(limit);
        recent.record_failure("a", at(0), at(1));
        assert_eq!(recent.limit("a", at(1)), limit, "a quick refusal");

        recent.record_failure("a", at(1), at(19));
        assert_eq!(recent.limit("b", at(19)), limit, "another file");
        assert_eq!(recent.limit("a", at(20)), limit, "a new reader");
        for second in 19..39 {
            assert_eq!(recent.limit("a", at(second)), Duration::from_secs(1));
            recent.record_failure("a", at(second), at(second + 1));
        }
        assert_eq!(
            recent.limit("a", at(39)),
            limit,
            "a program that keeps trying"
        );
    }
}
