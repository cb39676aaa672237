//! The two network links that the benchmarks simulate on loopback.

use std::time::Duration;

use crate::support::{Repo, Server};

#[derive(Clone, Copy, PartialEq)]
pub struct Link {
    pub title: &'static str,
    delay: Duration,
    bits_per_second: u64,
}

/// As between a CI job and its cloud's storage.
pub const FAST: Link = Link {
    title: "30 ms, 1 Gbit/s",
    delay: Duration::from_millis(30),
    bits_per_second: 1_000_000_000,
};

/// As in an office.
pub const SLOW: Link = Link {
    title: "20 ms, 100 Mbit/s",
    delay: Duration::from_millis(20),
    bits_per_second: 100_000_000,
};

impl Link {
    pub fn serve(self, repo: &Repo) -> Server {
        let server = repo.serve();
        server.shape(self.delay, self.bits_per_second);
        server
    }
}
