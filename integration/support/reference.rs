//! Files written by each format's own program. They are not part of the project.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;

/// `../shared/reference/FORMAT`. Without it, this says that the test is skipped, and the test returns.
pub fn reference(format: &str) -> Option<PathBuf> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../shared/reference")
        .join(format);
    let found = dir.canonicalize().ok();
    if found.is_none() {
        let test = thread::current().name().unwrap_or("a test").to_owned();
        // `eprintln!` would be captured, and shown only for a test that fails.
        let line = format!("SKIPPED {test}: there is no ../shared/reference/{format}\n");
        io::stderr().write_all(line.as_bytes()).unwrap();
    }
    found
}
