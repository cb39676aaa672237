//! Versions that the mount would put in another order than their authors mean.
//!
//! The mount compares names byte by byte, with runs of digits as numbers, as the Go daemon does.
//! So `1.27rc1` comes after `1.27.0`, and `1.27-rc1` before it.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use crate::error::Failure;
use crate::format::apdb::Record;
use crate::name::FullName;

/// Words that mark a pre-release, earliest first. Those in one group mean the same.
const PRE_RELEASE_WORDS: [&[&str]; 4] = [
    &["dev", "nightly", "snapshot"],
    &["a", "alpha"],
    &["b", "beta"],
    &["pre", "preview", "rc"],
];

/// Spells a version so that the mount orders it as meant: `v3.13.0rc1` becomes `3.13.0-rc1`.
pub fn respell_version(version: &str) -> String {
    let version = (version.strip_prefix(['v', 'V']))
        .filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
        .unwrap_or(version);
    let mut respelled = String::new();
    for part in parts(version) {
        let needs_hyphen = match part.kind {
            // `3.13.0-alpha.dev1` has its hyphen already.
            PartKind::PreRelease(_) => !respelled.ends_with(|c: char| c.is_ascii_alphabetic()),
            _ => false,
        };
        // In Debian's versions, a tilde puts anything before the release.
        if (needs_hyphen || part.separator == "~") && !respelled.is_empty() {
            respelled.push('-');
        } else {
            respelled.push_str(part.separator);
        }
        respelled.push_str(part.text);
    }
    respelled
}

/// Warns if a release would lose to this pre-release, whether or not there is one yet.
pub fn warn_if_misspelled(name: &FullName) {
    if let Some(better) = respelled_name(name) {
        let cause = format!(
            "the mount will put the version {} in the wrong order",
            name.version()
        );
        let hint = format!("--name {better} puts it in order");
        log::warn!("{}", Failure::other(cause).hint(hint));
    }
}

/// Warns once if a package that is new in `records` is ordered wrongly against another version.
pub fn warn_if_misordered<'a>(records: &[Record], before: impl Iterator<Item = &'a Record>) {
    let before: HashSet<_> = before.map(|record| &record.name).collect();
    let mut added =
        (records.iter().map(|record| &record.name)).filter(|name| !before.contains(name));
    let mut by_stem: HashMap<_, Vec<_>> = HashMap::new();
    for record in records {
        by_stem
            .entry((record.name.stem(), record.name.platform()))
            .or_default()
            .push(&record.name);
    }
    let misordered = added.find_map(|name| {
        let others = by_stem.get(&(name.stem(), name.platform()))?.iter();
        others
            .map(|&other| (name.min(other), name.max(other)))
            .find(|(first, last)| {
                compare(first.version(), last.version()) == Some(Ordering::Greater)
            })
    });
    let Some((newer, older)) = misordered else {
        return;
    };
    let (stem, version) = (newer.stem(), newer.version());
    let way_out = match respelled_name(older) {
        Some(better) => format!("withdraw the first, and pack it again with --name {better}"),
        None => format!("`apkg pin REPO stable {stem} {version}` chooses the second"),
    };
    let cause = format!("on the mount, {older} outranks {newer}, which looks newer");
    log::warn!("{}", Failure::other(cause).hint(way_out));
}

/// The name with its version respelled, if that differs.
fn respelled_name(name: &FullName) -> Option<String> {
    let version = respell_version(name.version());
    (version != name.version()).then(|| format!("{}.{version}.{}", name.stem(), name.platform()))
}

/// The order that people mean. `None` where conventions differ, as for `1.0` and `1.0-2`.
fn compare(left: &str, right: &str) -> Option<Ordering> {
    use PartKind::{Number, PreRelease};

    let (mut left, mut right) = (parts(left), parts(right));
    loop {
        let (left, right) = (left.next(), right.next());
        let is_addition = |part: &Option<Part>| part.as_ref().is_some_and(|it| it.separator == "+");
        let kinds = (
            left.as_ref().map(|it| it.kind),
            right.as_ref().map(|it| it.kind),
        );
        let separators = (
            left.as_ref().map(|it| it.separator),
            right.as_ref().map(|it| it.separator),
        );
        let order = match kinds {
            (Some(Number(a)), Some(Number(b))) if separators.0 == separators.1 => a.cmp(&b),
            (Some(PreRelease(a)), Some(PreRelease(b))) => a.cmp(&b),
            (Some(PreRelease(_)), _) => Ordering::Less,
            (_, Some(PreRelease(_))) => Ordering::Greater,
            (None, _) => return is_addition(&right).then_some(Ordering::Less),
            (_, None) => return is_addition(&left).then_some(Ordering::Greater),
            _ => left
                .zip(right)
                .filter(|(a, b)| a == b)
                .map(|_| Ordering::Equal)?,
        };
        if order.is_ne() {
            return Some(order);
        }
    }
}

/// A run of digits or of letters, with the punctuation before it.
#[derive(PartialEq)]
struct Part<'a> {
    separator: &'a str,
    text: &'a str,
    kind: PartKind,
}

#[derive(Clone, Copy, PartialEq)]
enum PartKind {
    Number(u64),
    /// With the index of its group in [`PRE_RELEASE_WORDS`].
    PreRelease(usize),
    Other,
}

fn parts(version: &str) -> impl Iterator<Item = Part<'_>> {
    let (mut rest, mut in_release) = (version, true);
    std::iter::from_fn(move || {
        let (separator, tail) = split_run(rest, |c| !c.is_ascii_alphanumeric());
        let is_number = tail.starts_with(|c: char| c.is_ascii_digit());
        let (text, tail) = split_run(tail, |c| match is_number {
            true => c.is_ascii_digit(),
            false => c.is_ascii_alphabetic(),
        });
        rest = tail;
        let word = text.to_ascii_lowercase();
        let group = PRE_RELEASE_WORDS
            .iter()
            .position(|words| words.contains(&&*word));
        // `1.1.1a` and `2024b` are releases, and so is `1.2-4b3f9c1`, which ends in a commit's hash.
        let (digits, after_digits) = split_run(tail, |c| c.is_ascii_digit());
        let is_marker = text.len() > 1
            || !digits.is_empty() && !after_digits.starts_with(|c: char| c.is_ascii_alphabetic());
        let kind = match (text.parse(), group) {
            (_, Some(group)) if is_marker && (in_release || separator == "~") => {
                PartKind::PreRelease(group)
            }
            (_, Some(group)) if is_marker && separator == "-" => PartKind::PreRelease(group),
            (Ok(number), _) => PartKind::Number(number),
            _ => PartKind::Other,
        };
        // What follows the dotted numbers is a revision or a build, such as Debian's `-1+b2`.
        in_release &= is_number && matches!(separator, "" | "." | ":") && !tail.starts_with('+');
        (!separator.is_empty() || !text.is_empty()).then_some(Part {
            separator,
            text,
            kind,
        })
    })
}

/// Splits after the characters at the start that `belongs` accepts.
fn split_run(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pre_releases_and_a_leading_v_are_respelled() {
        for (given, respelled) in [
            ("3.13.0rc1", "3.13.0-rc1"),
            ("1.27beta2", "1.27-beta2"),
            ("3.14.0a7", "3.14.0-a7"),
            ("2.0.0.dev3", "2.0.0-dev3"),
            ("5.0.0.Beta1", "5.0.0-Beta1"),
            ("1.0~rc1-2", "1.0-rc1-2"),
            ("1.0~git5", "1.0-git5"),
            ("1.0_pre", "1.0-pre"),
            ("v20.1.0", "20.1.0"),
        ] {
            assert_eq!(respell_version(given), respelled);
            assert_eq!(respell_version(respelled), respelled);
        }
        for release in [
            "1.1.1a",
            "2024b",
            "9.6p1",
            "1.0.post1",
            "1.2-4b3f9c1",
            "1.6-2+b1",
            "1.6+b1",
            "1.0-rc.1",
            "13.0.0-4+deb12u1",
            "1.0.",
            "",
            "é",
        ] {
            assert_eq!(respell_version(release), release);
        }
    }

    #[test]
    fn versions_compare_as_their_authors_mean_them() {
        for (older, newer) in [
            ("1.27rc1", "1.27.0"),
            ("1.27.0rc1", "1.27.0"),
            ("1.0-dev1", "1.0-beta1"),
            ("1.05", "1.6"),
            ("1.6-2", "1.6-2+deb12u1"),
        ] {
            assert_eq!(compare(older, newer), Some(Ordering::Less), "{older}");
            assert_eq!(compare(newer, older), Some(Ordering::Greater), "{older}");
        }
        assert_eq!(compare("1.0", "1.0-2"), None);
        assert_eq!(compare("21+35", "21.0.1+12"), None);
    }
}
