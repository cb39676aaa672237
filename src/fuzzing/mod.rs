//! What the targets in `fuzz/` call: each function passes arbitrary bytes to one parser.
//!
//! An error is a correct result. A bug is a panic, a hang, a large allocation, or a value that
//! does not read back as it was written.

mod repository;
mod views;

pub use self::repository::{apdb, apkg, block_index, ldso, metadata, program, squashfs, token};
pub use self::views::{cdb, crod, edb, eix};
pub use crate::daemon::fuzz as control;
use crate::mounts::{MountOptions, table};
use crate::name::{FullName, Platform, collation_key};
pub use crate::publish::import::fuzz as recipe;
use crate::publish::pack::Profile;
pub use crate::publish::pack::fuzz as archive;
use crate::remote;
use crate::text::{self, Escaped, acts_on_terminal};
use crate::trust::{Digest, PrivateKey, PublicKey};

/// What people type or save, and what a web server or the kernel tells: names, keys, start-up
/// profiles, addresses, headers, mount options and the mount table.
pub fn text(input: &[u8]) {
    let Ok(text) = text::decode(input) else {
        return;
    };
    assert!(!Escaped(&text).to_string().contains(acts_on_terminal));
    let (first, second) = text.split_once('\n').unwrap_or((&text, ""));
    collation_key(first);
    Platform::split_suffix(first);
    if let Ok(name) = first.parse::<FullName>() {
        assert!(name.has_prefix(name.stem()));
        assert!(name.without_platform().ends_with(name.version()));
    }
    if let Ok(key) = first.parse::<PublicKey>() {
        assert_eq!(key.to_string().parse().ok(), Some(key));
    }
    first.parse::<PrivateKey>().ok();
    first.parse::<Digest>().ok();
    Profile::parse(&text).ok();
    remote::fuzz(first, second);
    MountOptions::parse(first).ok();
    table::parse_all(input);
}
