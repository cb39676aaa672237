//! Downloads a package's tarball with `npm pack`.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::ReportBytes;
use super::folder::{only_file, run_client};

pub fn download(name: &str, version: &str, into: &Path, report: ReportBytes) -> Result<PathBuf> {
    let mut npm = Command::new("npm");
    npm.args(["pack", &format!("{name}@{version}"), "--ignore-scripts"]);
    npm.args([
        "--loglevel=error",
        "--no-update-notifier",
        "--pack-destination",
    ]);
    // npm downloads into its cache. With one of our own, the progress can be seen.
    npm.arg(into).arg("--cache").arg(into.join("cache"));
    run_client(&mut npm, into, report)?;
    only_file(into, ".tgz")
}
