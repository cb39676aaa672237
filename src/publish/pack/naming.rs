//! The rules for a new package's name. They are stricter than those for names that we only read.

use anyhow::{Result, bail};

use crate::error::Failure;
use crate::format::apdb::MAX_FIELD;
use crate::name::{FullName, Platform};
use crate::publish::repository::package_path;
use crate::trust::Digest;

const PLATFORMS_HINT: &str =
    "OS is linux, darwin, windows or any; ARCH is amd64, arm64, 386, arm, riscv64 or any";
const NAME_FORMAT_HINT: &str = "write CATEGORY.PACKAGE[.PART].VERSION[.OS.ARCH], such as dev-lang.node.core.20.1.0.linux.amd64";

/// Checks a name that the user gave. One without a platform gets this machine's.
pub fn full_name(given: &str) -> Result<FullName> {
    let given = given.trim();
    let (name, platform) = match Platform::split_suffix(given) {
        Some(parts) => parts,
        None if ends_like_a_platform(given) => bail!(
            Failure::other(format!("\"{given}\" does not end in a known platform"))
                .hint(PLATFORMS_HINT)
        ),
        None => (given, Platform::host()),
    };
    let problem =
        if name.contains(|c: char| c.is_whitespace() || c.is_control() || "/\\".contains(c)) {
            "it holds a space, a slash or a control character"
        } else if name.split('.').any(str::is_empty) {
            "it has an empty section"
        } else if name.split('.').count() < 3 {
            "it has fewer than three sections before the platform"
        } else {
            let name: FullName = format!("{name}.{platform}").parse()?;
            if package_path(&name, &Digest([0; 32])).len() <= MAX_FIELD {
                return Ok(name);
            }
            "it is so long that its path in the repository would be over 256 bytes"
        };
    let cause = format!("\"{given}\" cannot name a package: {problem}");
    bail!(Failure::other(cause).hint(NAME_FORMAT_HINT))
}

/// Whether the name ends in a misspelled platform, such as `.linux.x86_64` or `.amd64`.
fn ends_like_a_platform(name: &str) -> bool {
    let is_os = |word: &str| Platform::all().any(|platform| platform.os() == word);
    let is_arch = |word: &str| {
        Platform::all().any(|platform| platform.arch() == word) && word.parse::<u32>().is_err()
    };
    let after_package: Vec<_> = name.split('.').skip(2).collect();
    match after_package[..] {
        [.., last] if is_os(last) || is_arch(last) => true,
        [.., os, last] => is_os(os) && !last.starts_with(|c: char| c.is_ascii_digit()),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_without_a_platform_gets_this_machines() {
        for name in [
            "x11-libs.gtk+.libs.3.24",
            "sys-kernel.linux.6",
            "app.tool.linux.2",
            "a.b.1.386",
        ] {
            let full = full_name(name).unwrap();
            assert_eq!(
                (full.without_platform(), full.platform()),
                (name, Platform::host())
            );
        }
    }

    #[test]
    fn a_bad_name_is_explained() {
        for (name, cause) in [
            ("node", "three sections"),
            ("a.b.linux.amd64", "three sections"),
            ("a..1", "empty section"),
            ("a.b c.1", "a space"),
            ("a/b.c.1", "a slash"),
            ("a.b.1.linux.x86_64", "known platform"),
            ("a.b.1.amd64", "known platform"),
            (&format!("a.{}.1", "b".repeat(120)), "256 bytes"),
        ] {
            let message = full_name(name).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
