//! How large requests are, and how many bytes are requested at once, for a measured link.
//!
//! Everything is a multiple of the bandwidth-delay product: the bytes that could have arrived while
//! a reader waited for one round trip. The factors were chosen on traces of real toolchains.

use std::time::Duration;

use crate::remote::Link;

/// The smallest size that pays for its round trip on any link worth fetching ahead on.
pub const MIN_REQUEST: u64 = 256 << 10;
/// A reader who needs a request's last block waits for all of it.
pub const MAX_REQUEST: u64 = 2 << 20;

/// Over all packages. Each has a connection of its own.
pub const MAX_GUESSES_IN_FLIGHT: usize = 24;

const MIN_STALL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    /// The bandwidth-delay product, within bounds.
    pub round_trip: u64,
    /// The bytes of one request.
    pub request: u64,
    /// Fetching ahead pauses while this many bytes are requested and have not arrived. It keeps the
    /// link full, and a reader's new request shares it with only one or two others.
    pub window: u64,
    /// How far from a read a prediction may start.
    pub reach: u64,
    /// The most that is predicted after the last read.
    pub max_budget: u64,
    /// A guess that has brought no block for this long is given up when a reader needs it.
    pub stall: Duration,
}

impl Sizing {
    pub fn of(link: Link) -> Self {
        let most = MAX_REQUEST * MAX_GUESSES_IN_FLIGHT as u64 * 2 / 5;
        let round_trip = link.bandwidth_delay_product().clamp(MIN_REQUEST / 2, most);
        let window = round_trip * 5 / 2;
        let window_time = Duration::try_from_secs_f64(window as f64 / link.bytes_per_second);
        Self {
            round_trip,
            request: (window / 2).clamp(MIN_REQUEST, MAX_REQUEST),
            window,
            reach: 8 * round_trip.max(MIN_REQUEST),
            max_budget: 4 * round_trip,
            stall: ((link.delay + window_time.unwrap_or_default()) * 4).max(MIN_STALL),
        }
    }

    /// For a reader that has read `bytes` in order. The longer it goes on, the larger its requests.
    pub fn for_sequential(self, bytes: u64) -> Self {
        let request = (bytes / 2).min(MAX_REQUEST).max(self.request);
        Self {
            request,
            window: self.window.max(request * 2),
            reach: self.reach.max(request * 2),
            max_budget: self.max_budget.max(request * 2),
            ..self
        }
    }

    /// For blocks that are certain to be needed: fewer requests, and the link never waits for one.
    pub fn for_bulk(link: Option<Link>) -> Self {
        let sizing = Self::of(link.unwrap_or(Link {
            delay: Duration::from_millis(20),
            bytes_per_second: 12.5e6,
        }));
        let request = sizing.request.max(MAX_REQUEST / 2);
        Self {
            request,
            window: sizing.window.max(request * 2) + request,
            ..sizing
        }
    }
}
