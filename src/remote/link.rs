//! Measures the delay and the rate of the link to one mirror, from the requests that are made anyway.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The delay is the least of this many latest times from a request to its response's head. The
/// least leaves out the setup of new connections and the time spent in queues.
const DELAY_SAMPLES: usize = 16;

/// What counts as received before anything has been, so that a first short response cannot
/// make the link seem very fast. It amounts to 100 Mbit/s.
const INITIAL_BYTES: f64 = 62_500.0;
const INITIAL_SECONDS: f64 = 0.005;

/// The rate is the average over about this much time of receiving.
const RATE_PERIOD_SECONDS: f64 = 0.25;

/// A longer silence is a stall of one response, and says nothing more about the link.
const LONGEST_COUNTED_GAP: Duration = Duration::from_millis(250);

/// What is known of the link to a mirror.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    /// From sending a request to its first byte.
    pub delay: Duration,
    /// Over all connections together.
    pub bytes_per_second: f64,
}

impl Link {
    /// The bytes that the link carries during one round trip.
    pub fn bandwidth_delay_product(self) -> u64 {
        (self.bytes_per_second * self.delay.as_secs_f64()) as u64
    }
}

#[derive(Default)]
pub struct LinkMeter(Mutex<Samples>);

#[derive(Default)]
struct Samples {
    delays: VecDeque<Duration>,
    ignores_ranges: bool,
    open_responses: usize,
    /// When the last bytes came, or the first of the open responses began.
    last_arrival: Option<Instant>,
    /// The bytes received, and the time during which a response was open. Both decay.
    bytes: f64,
    seconds: f64,
}

/// A response whose body is being received.
pub struct MeteredResponse<'a>(&'a LinkMeter);

impl LinkMeter {
    /// Notes a response whose head came `delay` after its request.
    pub fn begin(&self, delay: Duration, ignores_range: bool) -> MeteredResponse<'_> {
        let mut samples = self.0.lock();
        if samples.delays.len() == DELAY_SAMPLES {
            samples.delays.pop_front();
        }
        samples.delays.push_back(delay);
        samples.ignores_ranges = ignores_range;
        if samples.open_responses == 0 {
            samples.last_arrival = Some(Instant::now());
        }
        samples.open_responses += 1;
        MeteredResponse(self)
    }

    /// `None` before the first response, and for a server that answers a range with the whole file.
    pub fn link(&self) -> Option<Link> {
        let samples = self.0.lock();
        let delay = *samples.delays.iter().min()?;
        (!samples.ignores_ranges).then(|| Link {
            delay,
            bytes_per_second: (samples.bytes + INITIAL_BYTES) / (samples.seconds + INITIAL_SECONDS),
        })
    }
}

impl MeteredResponse<'_> {
    pub fn received(&self, bytes: usize) {
        self.0.0.lock().add(bytes, Instant::now());
    }
}

impl Drop for MeteredResponse<'_> {
    fn drop(&mut self) {
        self.0.0.lock().open_responses -= 1;
    }
}

impl Samples {
    fn add(&mut self, bytes: usize, now: Instant) {
        let previous = self.last_arrival.replace(now).unwrap_or(now);
        let gap = (now - previous).min(LONGEST_COUNTED_GAP).as_secs_f64();
        let kept = (-gap / RATE_PERIOD_SECONDS).exp();
        self.bytes = self.bytes * kept + bytes as f64;
        self.seconds = self.seconds * kept + gap;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_leaves_out_slow_answers_and_the_rate_follows_the_link() {
        let meter = LinkMeter::default();
        assert_eq!(meter.link(), None);
        for millis in [90, 30, 31, 200] {
            meter.begin(Duration::from_millis(millis), false);
        }
        let mut now = Instant::now();
        for bytes_per_second in [125e6, 1e6] {
            for _ in 0..2000 {
                now += Duration::from_millis(1);
                meter.0.lock().add(bytes_per_second as usize / 1000, now);
            }
            let link = meter.link().unwrap();
            assert_eq!(link.delay, Duration::from_millis(30));
            let ratio = link.bytes_per_second / bytes_per_second;
            assert!((0.9..1.3).contains(&ratio), "{link:?}");
        }
    }
}
