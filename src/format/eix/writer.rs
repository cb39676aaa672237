//! Writes format 39, with one overlay and none of the optional fields.

use std::collections::{BTreeMap, BTreeSet};

use super::encoding::{
    FIRST_NUMBER, LATER_NUMBER, LETTER, PART_PREFIXES, REVISION, UNPARSED, put_number, put_part,
    put_string,
};
use super::header::MAGIC;

const FORMAT: usize = 39;

/// The types of `_alpha`, `_beta`, `_pre`, `_rc` and `_p`.
const SUFFIXES: [u8; 5] = [1, 2, 3, 4, 7];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NewPackage {
    pub description: String,
    pub homepage: String,
    pub licenses: String,
    /// From the lowest to the highest.
    pub versions: Vec<String>,
}

/// Packages by category and name, in the bytewise order that eix relies on.
pub type Categories = BTreeMap<String, BTreeMap<String, NewPackage>>;

/// Writes an index of one `repository` whose versions all have the one `keyword`.
pub fn write(repository: &str, keyword: &str, categories: &Categories) -> Vec<u8> {
    let packages = categories.values().flat_map(BTreeMap::values);
    let licenses: BTreeSet<_> = packages.map(|package| package.licenses.as_str()).collect();
    let licenses = Vec::from_iter(licenses);

    let mut out = MAGIC.to_vec();
    put_number(&mut out, FORMAT);
    put_number(&mut out, categories.len());
    put_number(&mut out, 1);
    put_string(&mut out, format!("/pkg/{repository}"));
    put_string(&mut out, repository);
    let (eapis, use_flags, slots, world_sets) = (["0"], [], [""], []);
    for table in [
        &eapis[..],
        &licenses,
        &[keyword],
        &use_flags,
        &slots,
        &world_sets,
    ] {
        put_number(&mut out, table.len());
        table.iter().for_each(|entry| put_string(&mut out, entry));
    }
    let stored = 0;
    put_number(&mut out, stored);

    for (name, packages) in categories {
        put_string(&mut out, name);
        put_number(&mut out, packages.len());
        for (name, package) in packages {
            let license = licenses.partition_point(|&other| other < package.licenses.as_str());
            put_string(&mut out, package_record(name, package, license));
        }
    }
    out
}

fn package_record(name: &str, package: &NewPackage, license: usize) -> Vec<u8> {
    let mut out = Vec::new();
    for text in [name, &package.description, &package.homepage] {
        put_string(&mut out, text);
    }
    put_number(&mut out, license);
    put_number(&mut out, package.versions.len());
    for version in &package.versions {
        let (eapi, masks, properties, restrict, keyword_count, keyword) = (0, 0, 0, 0, 1, 0);
        out.extend([eapi, masks, properties, restrict, keyword_count, keyword]);
        let parts = parts(version);
        put_number(&mut out, parts.len());
        for (kind, text) in parts {
            put_part(&mut out, kind, text);
        }
        let (slot, overlay, use_flag_count) = (0, 0, 0);
        out.extend([slot, overlay, use_flag_count]);
    }
    out
}

/// Splits a version by Gentoo's grammar. What does not fit it stays as an unparsed tail.
fn parts(version: &str) -> Vec<(u8, &str)> {
    fn digits(text: &str) -> (&str, &str) {
        text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
    }
    fn prefixed(text: &str, kind: u8) -> Option<(u8, &str, &str)> {
        let (number, rest) = digits(text.strip_prefix(PART_PREFIXES[usize::from(kind)])?);
        let may_be_empty = SUFFIXES.contains(&kind);
        (may_be_empty || !number.is_empty()).then_some((kind, number, rest))
    }

    let (first, mut rest) = digits(version);
    let mut parts = vec![(FIRST_NUMBER, first)];
    while let Some((kind, number, after)) = prefixed(rest, LATER_NUMBER) {
        parts.push((kind, number));
        rest = after;
    }
    if rest.starts_with(|c: char| c.is_ascii_lowercase()) {
        let (letter, after) = rest.split_at(1);
        parts.push((LETTER, letter));
        rest = after;
    }
    while let Some((kind, number, after)) = SUFFIXES.iter().find_map(|&kind| prefixed(rest, kind)) {
        parts.push((kind, number));
        rest = after;
    }
    if let Some((kind, number, after)) = prefixed(rest, REVISION) {
        parts.push((kind, number));
        rest = after;
    }
    if !rest.is_empty() {
        parts.push((UNPARSED, rest));
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_splits_as_eix_splits_it() {
        let (kinds, texts): (Vec<_>, Vec<_>) =
            parts("1.2c_pre12_alpha-r01-foo").into_iter().unzip();
        assert_eq!(kinds, [10, 9, 8, 3, 1, 5, 0]);
        assert_eq!(texts, ["1", "2", "c", "12", "", "01", "-foo"]);
    }
}
