//! Files written by each format's own program. They are not part of the project.

use std::path::{Path, PathBuf};

/// `../shared/reference/FORMAT`. Fails the test if it is missing, so mark each test that calls this
/// `#[ignore = "needs ../shared/reference"]`.
#[track_caller]
pub fn reference(format: &str) -> PathBuf {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../shared/reference")
        .join(format);
    match dir.canonicalize() {
        Ok(dir) => dir,
        Err(error) => panic!("this test needs {}: {error}", dir.display()),
    }
}
