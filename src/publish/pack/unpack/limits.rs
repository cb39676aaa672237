//! How much an archive may unpack to.

use anyhow::{Result, ensure};

use crate::error::Failure;

const MAX_ENTRIES: u64 = 1_000_000;
const MAX_BYTES: u64 = 128 << 30;
/// Beyond this many bytes, an archive may grow by at most [`MAX_RATIO`]. Software shrinks far less.
const BYTES_AT_ANY_RATIO: u64 = 8 << 30;
const MAX_RATIO: u64 = 100;

/// The entries and bytes that are still allowed.
#[derive(Clone, Copy)]
pub struct Limits {
    entries: u64,
    bytes: u64,
}

impl Limits {
    /// For archives of this total length.
    pub fn for_len(len: u64) -> Self {
        let by_ratio = BYTES_AT_ANY_RATIO.saturating_add(len.saturating_mul(MAX_RATIO));
        Self {
            entries: MAX_ENTRIES,
            bytes: by_ratio.min(MAX_BYTES),
        }
    }

    /// Small enough for a fuzzer to reach.
    #[cfg(fuzzing)]
    pub const TINY: Self = Self {
        entries: 200,
        bytes: 4 << 20,
    };

    /// What is left after that many more entries and bytes.
    pub fn after(self, entries: u64, bytes: u64) -> Result<Self> {
        const WAY_OUT: &str = "if that is intended, unpack it yourself and pack the directory";
        ensure!(
            entries <= self.entries,
            Failure::other("the archive is over the limit of 1,000,000 entries").hint(WAY_OUT)
        );
        ensure!(
            bytes <= self.bytes,
            Failure::other(
                "the archive unpacks to more than the limit, which is 8 GiB plus 100 times its own \
             size, and at most 128 GiB"
            )
            .hint(WAY_OUT)
        );
        Ok(Self {
            entries: self.entries - entries,
            bytes: self.bytes - bytes,
        })
    }
}
