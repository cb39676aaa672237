use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use sha2::Digest;

use super::*;

fn entries(container: &Container) -> Vec<Entry<'_>> {
    let located = container.entries_from(0).flatten();
    located.map(|located| located.entry).collect()
}

fn history(len: u64) -> Vec<u8> {
    let change = |generation| Change {
        installed: true,
        time: 1_700_000_000,
        generation,
        package: &[b'p'; 200],
    };
    write_history((0..len).map(change)).unwrap()
}

fn backup(entries: &[&[u8]]) -> Backup {
    let entries = entries.iter().map(|entry| entry.to_vec());
    let bytes = writer::write(b"ebakup backup data", entries).unwrap();
    Backup::index(&Arc::new(Container::parse(bytes).unwrap())).unwrap()
}

proptest! {
    #![proptest_config(crate::format::seeded())]

    #[test]
    fn what_is_written_reads_back(
        fields in vec((any::<(bool, u64, u64)>(), vec(any::<u8>(), 0..256)), 0..80)
    ) {
        let changes = fields.iter().map(|&((installed, time, generation), ref package)| Change {
            installed,
            time,
            generation,
            package,
        });
        let container = Container::parse(write_history(changes.clone()).unwrap()).unwrap();
        prop_assert_eq!(container.damage(), None);
        prop_assert_eq!(entries(&container), changes.map(Entry::Change).collect::<Vec<_>>());
    }
}

#[test]
fn every_truncation_gives_an_error_or_a_prefix() {
    let bytes = history(30);
    let whole = Container::parse(bytes.clone()).unwrap();
    for len in 0..bytes.len() {
        match Container::parse(bytes[..len].to_vec()) {
            Ok(cut) => {
                assert!(entries(&whole).starts_with(&entries(&cut)));
                assert_eq!(cut.damage().is_some(), len % 4096 != 0);
            }
            Err(_) => assert!(len < 4096),
        }
    }
}

#[test]
fn only_the_entries_of_a_damaged_block_are_lost() {
    let mut bytes = history(50);
    bytes[2 * 4096 + 7] ^= 1;
    let container = Container::parse(bytes).unwrap();
    assert_eq!(container.damage().unwrap().offset, 2 * 4096);
    let blocks: Vec<_> = (0..4).map(|block| container.data(block).is_ok()).collect();
    assert_eq!(blocks, [true, true, false, true]);
    assert_eq!(entries(&container).len(), 50 - 19);
}

#[test]
fn every_checksum_is_read_at_an_odd_block_size() {
    fn check<D: Digest>(name: &str) {
        let mut bytes = format!("other\nedb-blocksum:{name}\nedb-blocksize:131\n").into_bytes();
        bytes.resize(131 - <D as Digest>::output_size(), 0);
        bytes.extend(D::digest(&bytes));
        let container = Container::parse(bytes).unwrap();
        assert_eq!(container.checksum_size(), <D as Digest>::output_size());
        assert_eq!(
            (container.magic(), container.damage()),
            (&b"other"[..], None)
        );
    }
    check::<md5::Md5>("md5");
    check::<sha1::Sha1>("sha1");
    check::<sha2::Sha256>("sha256");
    check::<sha2::Sha512>("sha512");
    check::<sha3::Sha3_224>("sha3");
    check::<sha3::Sha3_256>("sha3");
    check::<sha3::Sha3_384>("sha3");
    check::<sha3::Sha3_512>("sha3");
}

#[test]
fn a_child_can_precede_its_directory() {
    let backup = backup(&[b"\x90\x09\x08\x05inner", b"\x90\x08\x00\x05outer"]);
    assert_eq!(backup.damage(), None);
    let inner = backup.member(backup.children(8).start);
    assert!(matches!(
        inner,
        Some(Entry::Directory { name: b"inner", .. })
    ));
}

#[test]
fn directories_that_hold_each_other_are_damage_and_stay_out_of_the_tree() {
    let ring = backup(&[b"\x90\x08\x09\x01a", b"\x90\x09\x08\x01b"]);
    assert!(ring.damage().is_some() && ring.children(Backup::ROOT).is_empty());
    let twice = backup(&[b"\x90\x08\x00\x01a", b"\x90\x08\x08\x01b"]);
    assert!(twice.damage().is_some() && twice.children(8).is_empty());
}
