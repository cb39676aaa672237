use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::writer::NewPackage;
use super::*;

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn read_package(package: &Package<'_>) -> (String, NewPackage) {
    let field = |name| match package.field(name) {
        Some(Value::Text(bytes)) => text(&bytes),
        other => panic!("{name} is {other:?}"),
    };
    let versions = package
        .versions()
        .map(|version| text(&version.name().unwrap()));
    let read = NewPackage {
        description: field("description"),
        homepage: field("homepage"),
        licenses: field("licenses"),
        versions: versions.collect(),
    };
    (text(package.name), read)
}

fn read(index: &Index) -> Categories {
    let packages = |category: Category<'_>| {
        let packages = category
            .packages
            .map(|number| index.package(number).unwrap());
        let packages = packages.map(|package| read_package(&package));
        (text(category.name), packages.collect())
    };
    index.categories().map(packages).collect()
}

fn any_package() -> impl Strategy<Value = NewPackage> {
    let version = r"[0-9]{0,9}(\.[0-9]{0,3}|[a-c]|_pre|_p|_rc|-r|[0-9]|é){0,6}";
    (".{0,300}", ".{0,9}", "[A-C]{0,2}", vec(version, 0..4)).prop_map(
        |(description, homepage, licenses, versions)| NewPackage {
            description,
            homepage,
            licenses,
            versions,
        },
    )
}

proptest! {
    #![proptest_config(crate::format::seeded())]

    #[test]
    fn what_is_written_reads_back(
        written in btree_map(".{0,4}", btree_map(".{0,4}", any_package(), 0..4), 0..4)
    ) {
        let index = Index::parse(write("main", "amd64", &written)).unwrap();
        prop_assert_eq!(index.damage(), None);
        prop_assert_eq!(read(&index), written);
    }
}

/// A format 25 index of the one package `c/p`, with this version record.
fn format_25(version: &[u8]) -> Vec<u8> {
    let package = [b"\x01p\x01d\0\x01h\x01l\0\x01", version].concat();
    let head = b"\x19\x01\x01\x02/t\x01g\x01c\x01";
    [&head[..], &[package.len() as u8], &package].concat()
}

const RELEASED: &[u8] = b"\0\x11\x03x86\x02\x011\x012c\x01\x02\x0212\x013\0\0\x03nls";
const SPEC: &[u8] = b"\x11\x03x86\x05\x2a1\x292\x28c\x4312\x253\0\0\x03nls";

#[test]
fn the_two_layouts_of_format_25_are_told_apart() {
    for (record, layout) in [(RELEASED, Layout::Released), (SPEC, Layout::Spec)] {
        let bytes = format_25(record);
        assert!(recognises(&bytes));
        let index = Index::parse(bytes).unwrap();
        assert_eq!((index.header().layout, index.damage()), (layout, None));
        let version = index.package(0).unwrap().versions().next().unwrap();
        assert_eq!(version.name().unwrap(), b"1.2c_pre12-r3");
        assert_eq!(version.field("restrict"), Ok(Value::List(vec![b"fetch"])));
        assert_eq!(version.field("slot"), Ok(Value::text(b"0")));
    }
}

#[test]
fn every_truncation_gives_an_error_or_a_prefix() {
    let package = NewPackage {
        versions: vec!["1.0".into(), "2_rc1".into()],
        ..NewPackage::default()
    };
    let packages = BTreeMap::from([("a".into(), package.clone()), ("b".into(), package)]);
    let categories = Categories::from([("x".into(), packages.clone()), ("y".into(), packages)]);
    let packages = |index: &Index| -> Vec<_> { read(index).into_values().flatten().collect() };
    for bytes in [
        write("main", "amd64", &categories),
        format_25(RELEASED),
        format_25(SPEC),
    ] {
        let all = packages(&Index::parse(bytes.clone()).unwrap());
        for len in 0..bytes.len() {
            if let Ok(index) = Index::parse(bytes[..len].to_vec()) {
                assert!(index.damage().is_some(), "cut at {len}");
                assert!(all.starts_with(&packages(&index)));
            }
        }
    }
}

#[test]
fn any_other_format_is_refused_by_its_number() {
    for (bytes, number) in [
        (&b"\x1c\x01\x01\x02/t\0"[..], "format 28"),
        (b"eix\n\x22", "format 34"),
        (b"eix\n\x28", "format 40"),
    ] {
        assert!(recognises(bytes));
        let error = Index::parse(bytes.to_vec()).err().unwrap();
        assert!(error.problem.contains(number), "{error}");
    }
}
