//! Work done ahead of readers: wider requests, pushed pages and start-up profiles.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread;

use crate::support::{
    Mount, Repo, Scratch, Server, assert_same_tree, full, noise, run, snapshot, wait_until,
};

const NAME: &str = "core.sample.1";
const MIB: usize = 1 << 20;

fn ranges(server: &Server) -> Vec<Range<u64>> {
    let requests = server.requests_for(".apkg").into_iter();
    let mut ranges: Vec<_> = requests.map(|request| request.range.unwrap()).collect();
    ranges.sort_by_key(|range| range.start);
    ranges
}

fn served(files: impl IntoIterator<Item = (&'static str, Vec<u8>)>) -> (Server, Mount) {
    let repo = Repo::new();
    repo.add_files(NAME, files);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    (server, mount)
}

/// Of sizes on both sides of a page and of a block.
fn many_files(count: u64) -> Scratch {
    let tree = Scratch::new();
    for n in 0..count {
        let len = [1, 700, 4095, 4096, 4097, 20_000, 131_072, 140_000][n as usize % 8];
        tree.write(format!("{}/{n:04}", n / 100), noise(n, len));
    }
    tree
}

#[test]
fn readers_side_by_side_request_each_block_once() {
    let content = noise(1, 24 * MIB);
    let (server, mount) = served([("large", content.clone())]);
    let file = File::open(mount.path(NAME).join("large")).unwrap();
    thread::scope(|scope| {
        for start in (0..8).map(|reader| reader * 3 * MIB) {
            let (file, content) = (&file, &content);
            scope.spawn(move || {
                let mut bytes = vec![0; content.len() - start];
                file.read_exact_at(&mut bytes, start as u64).unwrap();
                assert!(bytes == content[start..]);
            });
        }
    });
    let ranges = ranges(&server);
    assert!(
        ranges.windows(2).all(|pair| pair[0].end <= pair[1].start),
        "{ranges:?}"
    );
}

#[test]
fn a_long_read_takes_far_fewer_requests_than_blocks() {
    let content = noise(2, 32 * MIB);
    let (server, mount) = served([("large", content.clone())]);
    assert!(mount.read("core.sample/large") == content);
    // There are 1,024 blocks. How soon the requests grow depends on the order of the kernel's reads.
    let ranges = ranges(&server);
    let is_large = |range: &Range<u64>| range.end - range.start >= MIB as u64;
    assert!(
        ranges.len() < 128 && ranges.iter().any(is_large),
        "{ranges:?}"
    );
}

#[test]
fn a_long_read_takes_few_requests_with_fetching_ahead_off() {
    let (repo, content) = (Repo::new(), noise(2, 32 * MIB));
    repo.add_files(NAME, [("large", content.clone())]);
    let server = repo.serve();
    let mount = repo
        .client_of(&server)
        .env("APKG_FETCH_AHEAD", "off")
        .mount();
    assert!(mount.read("core.sample/large") == content);
    assert!(ranges(&server).len() < 50, "{:?}", ranges(&server));
}

#[test]
fn a_scan_finds_files_in_the_page_cache_and_they_are_right() {
    let (repo, tree) = (Repo::new(), many_files(400));
    repo.add_tree(NAME, tree.path());
    let client = repo.client();
    client.apkg(["install", NAME]).success();
    let mount = client.mount();
    let directory = mount.path(NAME).join("1");
    let mut files: Vec<_> = fs::read_dir(&directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort();
    for file in &files[..5] {
        fs::read(file).unwrap();
    }
    wait_until("a file that nobody read is cached", || {
        let resident = run(Command::new("fincore")
            .args(["-nbo", "RES"])
            .args(&files[5..20]))
        .success();
        resident.lines().iter().any(|bytes| bytes.trim() != "0")
    });
    run(Command::new("diff")
        .arg("-r")
        .arg(tree.path())
        .arg(mount.path(full(NAME))))
    .success();
}

/// The two files that the traced command reads, with 2 MiB of others between them.
fn scattered() -> Scratch {
    let tree = Scratch::new();
    for (seed, name) in ["a used", "b", "c/100% used", "d"].into_iter().enumerate() {
        tree.write(
            name,
            noise(seed as u64, if name.len() == 1 { 2 * MIB } else { 300_000 }),
        );
    }
    tree
}

const READ_TWO: &str = r#"cd "$0"; cat "c/100% used" "a used" | wc -c"#;

#[test]
fn a_trace_lists_what_was_read_in_order_even_if_it_was_cached() {
    let repo = Repo::new();
    repo.add_tree(NAME, scattered().path());
    let mount = repo.mount();
    mount.read("core.sample/a used");
    let root = mount.path(NAME).display().to_string();
    let traced = mount
        .apkg(["trace", "core.sample", "--", "sh", "-c", READ_TWO, &root])
        .success()
        .says("600000");
    let mut paths: Vec<_> = traced
        .lines()
        .into_iter()
        .map(|line| line.rsplit(' ').next().unwrap())
        .collect();
    paths.dedup();
    assert_eq!(paths, ["c/100%25%20used", "a%20used"]);
}

#[test]
fn a_profile_is_fetched_at_first_use_and_then_needs_no_network() {
    let (repo, tree) = (Repo::new(), scattered());
    repo.add_tree(NAME, tree.path());
    let (tracer, root) = (repo.client(), format!("/pkg/main/{NAME}"));
    let profile = tracer.home().arg("profile");
    tracer
        .apkg([
            "trace", NAME, "--output", &profile, "--", "sh", "-c", READ_TWO, &root,
        ])
        .success()
        .prints("600000");
    repo.pack_with(
        &full("core.sample.2"),
        tree.path(),
        &["--prefetch", &profile],
    )
    .success();
    repo.publish().success();

    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    assert!(!mount.exists("core.sample/absent"));
    wait_until("the profile is on disk", || {
        mount.status()["cache"]["cached"].as_u64() > Some(600_000)
    });
    assert!(ranges(&server).len() <= 4, "{:?}", ranges(&server));
    assert!(server.bytes_sent() < MIB as u64);
    server.stop();
    assert!(mount.read("core.sample/a used") == noise(0, 300_000));
    assert!(mount.read("core.sample/c/100% used") == noise(2, 300_000));
}

#[test]
fn a_terminated_trace_still_gives_its_profile() {
    let repo = Repo::new();
    repo.add_tree(NAME, scattered().path());
    let script = format!("head -c 1 /pkg/main/{NAME}/b >/dev/null; kill $PPID; exec sleep 100");
    let traced = repo
        .client()
        .apkg(["trace", NAME, "--", "sh", "-c", &script]);
    traced.exits(128 + libc::SIGTERM).prints(" b\n");
}

#[test]
fn a_walk_has_later_directories_listed_for_it_and_sees_every_name_once() {
    let tree = Scratch::new();
    for n in 0..300 {
        tree.write(format!("{}/{n:03}/file", n / 30), noise(n, 10));
    }
    let repo = Repo::new();
    repo.add_tree(NAME, tree.path());
    let mount = repo.mount();
    let root = mount.path(full(NAME));
    for directory in ["", "0", "0/000", "0/001", "0/002"] {
        assert!(fs::read_dir(root.join(directory)).unwrap().count() > 0);
    }
    // Nothing shows when the server has listed it, and asking would list it.
    thread::sleep(std::time::Duration::from_secs(2));
    // A stopped server answers nothing, so `ls` succeeds only if the kernel has the listing.
    let server = mount.server_pid();
    let script = format!(
        "cd '{}'; kill -STOP {server}; trap 'kill -CONT {server}' EXIT; timeout -s KILL 5 ls 1/040",
        root.display()
    );
    mount.sh(&script).success().prints("file");
    assert_same_tree(NAME, &snapshot(&root), &snapshot(tree.path()));
}
