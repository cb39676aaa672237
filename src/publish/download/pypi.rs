//! Downloads a wheel with `pip download`. A source distribution is never taken, since pip would run
//! its build script.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use super::ReportBytes;
use super::folder::{only_file, run_client};
use crate::name::Platform;
use crate::publish::subprocess::NotInstalled;

/// The ways in which pip is installed, in the order that they are tried.
const PIP_COMMANDS: [(&str, &[&str]); 3] =
    [("pip", &[]), ("pip3", &[]), ("python3", &["-m", "pip"])];
/// The minor version of the newest glibc 2 that a wheel may ask for.
const MAX_GLIBC: u32 = 50;

pub fn download(
    name: &str,
    version: &str,
    platform: Platform,
    into: &Path,
    report: ReportBytes,
) -> Result<PathBuf> {
    let tags = platform_tags(platform)?;
    for (program, arguments) in PIP_COMMANDS {
        let mut pip = Command::new(program);
        pip.args(arguments)
            .args(["download", &format!("{name}=={version}")]);
        pip.args([
            "--no-deps",
            "--only-binary=:all:",
            "--ignore-requires-python",
        ]);
        pip.args([
            "--quiet",
            "--no-input",
            "--disable-pip-version-check",
            "--dest",
        ])
        .arg(into);
        pip.args(tags.iter().flat_map(|tag| ["--platform", tag]));
        // pip downloads into a temporary directory, where the progress is then seen.
        pip.env("TMPDIR", into)
            .env("PIP_REQUIRE_VIRTUALENV", "false");
        match run_client(&mut pip, into, report) {
            Err(error) if error.is::<NotInstalled>() => {}
            result => return result.and_then(|()| only_file(into, ".whl")),
        }
    }
    bail!(NotInstalled("pip".to_owned()))
}

/// The wheels that suit `platform`, in pip's order of preference. The order does not depend on this
/// machine, so that a recipe's hash holds everywhere. The oldest C library comes first.
fn platform_tags(platform: Platform) -> Result<Vec<String>> {
    let only = |tag: &str| Ok(vec![tag.to_owned()]);
    let machine = match (platform.os(), platform.arch()) {
        ("linux", "amd64") => "x86_64",
        ("linux", "arm64") => "aarch64",
        ("linux", "386") => "i686",
        ("linux", "arm") => "armv7l",
        ("linux", "riscv64") => "riscv64",
        // For macOS, pip adds the earlier versions by itself.
        ("darwin", "amd64") => return only("macosx_15_0_x86_64"),
        ("darwin", "arm64") => return only("macosx_15_0_arm64"),
        ("windows", "amd64") => return only("win_amd64"),
        ("windows", "arm64") => return only("win_arm64"),
        ("windows", "386") => return only("win32"),
        ("any", _) | (_, "any") => return only("any"),
        _ => bail!("PyPI has no wheels for {platform}"),
    };
    let mut systems = Vec::new();
    for minor in 5..=MAX_GLIBC {
        systems.push(format!("manylinux_2_{minor}"));
        match minor {
            5 => systems.push("manylinux1".to_owned()),
            12 => systems.push("manylinux2010".to_owned()),
            17 => systems.push("manylinux2014".to_owned()),
            _ => {}
        }
    }
    systems.extend(["musllinux_1_1", "musllinux_1_2", "linux"].map(str::to_owned));
    Ok(systems
        .iter()
        .map(|system| format!("{system}_{machine}"))
        .collect())
}
