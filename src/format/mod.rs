//! Parsers and writers for each file format. They use neither the network nor the catalog.

pub mod apdb;
pub mod apkg;
pub mod block_index;
pub mod cdb;
pub mod crod;
mod cursor;
pub mod detect;
pub mod edb;
pub mod eix;
pub mod elf;
pub mod ldso;
pub mod metadata;
pub mod signature;
pub mod squashfs;
pub mod token;

pub use cursor::{Cursor, FormatError, put_varblob, put_varint};

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases: 64,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
