//! Tells one boot of a machine from every other.

use std::fs;

/// A name that is safe for a file. Without `/proc`, all boots have the same.
pub fn id() -> String {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    "boot-"
        .chars()
        .chain(id.chars().filter(char::is_ascii_hexdigit))
        .collect()
}
