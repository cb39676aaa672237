//! Whatever `mksquashfs` writes, the mount shows as it was, and fetches only what is read.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, Mode, XattrFlags, mkfifoat, setxattr};

use crate::support::{
    MIB, Random, Repo, Scratch, Snapshot, assert_same_tree, forge, full, noise, snapshot,
};

const BLOCK_SIZES: [usize; 4] = [4096, 32 << 10, 128 << 10, MIB];
const LAYOUTS: [&[&str]; 5] = [
    &["-no-exports"],
    &["-no-fragments"],
    &["-always-use-fragments"],
    &["-no-duplicates", "-no-sparse"],
    &["-noI", "-noF"],
];

fn generate_tree(root: &Path, block: usize, random: &mut Random) {
    let (mut folders, mut files) = (vec![root.to_owned()], Vec::<PathBuf>::new());
    for number in 0..60 {
        let stems: [&[u8]; 6] = [
            b"a",
            b"A b",
            b"caf\xe9",
            "日本".as_bytes(),
            b"-\n%",
            &[b'x'; 250],
        ];
        let name = [random.pick(&stems), number.to_string().as_bytes()].concat();
        let path = random.pick(&folders).join(OsStr::from_bytes(&name));
        match random.below(10) {
            0 | 1 => {
                fs::create_dir(&path).unwrap();
                folders.push(path);
            }
            2 => symlink("../".repeat(random.below(300)) + "target", path).unwrap(),
            3 if !files.is_empty() => fs::hard_link(random.pick(&files), path).unwrap(),
            4 => mkfifoat(CWD, path, Mode::RUSR).unwrap(),
            _ => {
                generate_file(&path, block, random);
                files.push(path);
            }
        }
    }
    // Enough names for a directory index.
    let crowded = random.pick(&folders);
    for number in 0..random.below(700) {
        fs::write(
            crowded.join(format!("crowd-{number:020}")),
            number.to_string(),
        )
        .unwrap();
    }
}

fn generate_file(path: &Path, block: usize, random: &mut Random) {
    let file = File::create(path).unwrap();
    let lens = [
        0,
        1,
        100,
        3000,
        block - 1,
        block,
        block + 1,
        2 * block + random.below(block),
    ];
    let len = *random.pick(&lens);
    file.set_len(len as u64).unwrap();
    // Noise is stored as it is, text is packed, and what lies between them is a hole.
    for piece in [
        noise(random.number(), len.min(50_000) / 2),
        b"text ".repeat(len / 20),
    ] {
        file.write_all_at(&piece, random.below(len - piece.len() + 1) as u64)
            .unwrap();
    }
    if random.below(4) == 0 {
        // A scratch filesystem without xattrs leaves none to compare.
        setxattr(
            path,
            "user.note",
            &noise(1, random.below(500)),
            XattrFlags::empty(),
        )
        .ok();
    }
    file.set_modified(UNIX_EPOCH + Duration::from_secs(random.below(1 << 31) as u64))
        .unwrap();
    file.set_permissions(Permissions::from_mode(0o400 | random.below(0o10000) as u32))
        .unwrap();
}

/// Filesystems differ in how they count a directory's links.
fn without_directory_links(mut tree: Snapshot) -> Snapshot {
    tree.values_mut()
        .filter(|entry| entry["type"] == "dir")
        .for_each(|entry| drop(entry["nlink"].take()));
    tree
}

fn generated_trees_match_their_source(seed: u64, compressor: &[&str]) {
    let (repo, mut random) = (Repo::new(), Random(seed));
    let mut expected = Vec::new();
    for case in 0..3 {
        let (source, block) = (Scratch::new(), *random.pick(&BLOCK_SIZES));
        generate_tree(source.path(), block, &mut random);
        let block = block.to_string();
        let layout = if case == 0 {
            &[]
        } else {
            *random.pick(&LAYOUTS)
        };
        let options = [compressor, &["-b", &block], layout].concat();
        let name = format!("test.tree.data.{case}");
        let tree = without_directory_links(snapshot(source.path()));
        let image = forge::image(source.path(), &options);
        repo.pack(&name, &source.write("image", image));
        expected.push((name, options.join(" "), tree));
    }
    repo.publish();
    let mount = repo.mount();
    for (name, options, tree) in expected {
        let found = without_directory_links(snapshot(&mount.path(full(&name))));
        assert_same_tree(&options, &found, &tree);
    }
}

#[test]
fn generated_trees_match_with_gzip() {
    generated_trees_match_their_source(1, &["-comp", "gzip"]);
}

#[test]
fn generated_trees_match_with_zstd() {
    generated_trees_match_their_source(2, &["-comp", "zstd", "-Xcompression-level", "3"]);
}

#[test]
fn generated_trees_match_with_xz_and_its_filters() {
    generated_trees_match_their_source(3, &["-comp", "xz", "-Xbcj", "x86,arm"]);
}

#[test]
fn generated_trees_match_with_lzma() {
    generated_trees_match_their_source(4, &["-comp", "lzma"]);
}

#[test]
fn generated_trees_match_with_lz4() {
    generated_trees_match_their_source(5, &["-comp", "lz4"]);
}

#[test]
fn generated_trees_match_with_lzo() {
    generated_trees_match_their_source(6, &["-comp", "lzo"]);
}

#[test]
fn generated_trees_match_uncompressed() {
    generated_trees_match_their_source(7, &["-noD", "-noX", "-noId"]);
}

#[test]
fn a_file_over_4_gib_reads_right_on_both_sides_of_the_border() {
    let source = Scratch::new();
    let file = File::create_new(source.join("large")).unwrap();
    let offsets = [0, (1 << 31) - 5000, (1 << 32) - 5000, (1 << 32) + 3_000_000];
    for offset in offsets {
        file.write_all_at(&noise(offset, 10_000), offset).unwrap();
    }
    let repo = Repo::new();
    repo.add_tree("test.large.data.1", source.path());

    let mount = repo.mount();
    let mounted = File::open(mount.path("test.large/large")).unwrap();
    assert_eq!(
        mounted.metadata().unwrap().len(),
        file.metadata().unwrap().len()
    );
    for offset in offsets.into_iter().chain([3 << 30]) {
        let [mut found, mut expected] = [[1; 10_000]; 2];
        mounted.read_exact_at(&mut found, offset).unwrap();
        file.read_exact_at(&mut expected, offset).unwrap();
        assert!(found == expected, "wrong bytes at {offset}");
    }
}

#[test]
fn resolving_a_name_requests_no_package() {
    let repo = Repo::with(["libs.zlib.1.2.9", "libs.zlib.1.2.11"]);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.1.2.11"));
    assert!(!mount.exists("libs.other"));
    mount.apkg(["resolve", "libs.zlib.1.2.9"]).success();
    assert!(server.requests_for("/dist/").is_empty());
}

#[test]
fn one_mib_of_a_64_mib_package_costs_under_8_mib() {
    let source = Scratch::new();
    for number in 0..64 {
        source.write(format!("tree/{number:02}"), noise(number, MIB));
    }
    let repo = Repo::new();
    repo.add_tree(
        "test.wide.data.1",
        &source.write("image", forge::image(&source.join("tree"), &["-noD"])),
    );
    let server = repo.serve();

    let mount = repo.client_of(&server).mount();
    assert!(mount.read("test.wide/30") == noise(30, MIB));
    mount.unmount();
    assert!(
        server.bytes_sent() < 8 * MIB as u64,
        "{} bytes",
        server.bytes_sent()
    );
}
