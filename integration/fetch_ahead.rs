//! While a package keeps missing, its likeliest blocks are fetched ahead, unless that is turned off.

use std::fs;
use std::time::Duration;

use crate::support::{Client, Fault, MIB, Mount, Repo, Scratch, Server, disk_use, noise, snapshot};

const NAME: &str = "app.large.1";
const FILES: u64 = 320;
const FILE_LEN: usize = 100_000;
const PACKAGE_LEN: u64 = FILES * FILE_LEN as u64;

/// A package of many files, behind a link on which fetching ahead pays.
fn served() -> (Repo, Server) {
    let tree = Scratch::new();
    for number in 0..FILES {
        tree.write(format!("{number:03}"), noise(number, FILE_LEN));
    }
    let repo = Repo::new();
    repo.add_tree(NAME, tree.path());
    let server = repo.serve();
    server.shape(Duration::from_millis(10), 1_000_000_000);
    (repo, server)
}

fn read(mount: &Mount, number: u64) {
    assert!(mount.read(&format!("{NAME}/{number:03}")) == noise(number, FILE_LEN));
}

/// Reads as a starting program does: here and there, within a part of the package.
fn read_scattered(mount: &Mount) {
    (0..40).for_each(|step| read(mount, 100 + step * 37 % 120));
}

/// The bytes sent, once the server has been idle for a moment.
fn bytes_when_idle(server: &Server) -> u64 {
    loop {
        let before = server.bytes_sent();
        std::thread::sleep(Duration::from_millis(400));
        if server.bytes_sent() == before {
            return before;
        }
    }
}

#[test]
fn a_walk_and_one_small_file_fetch_little() {
    let (repo, server) = served();
    let mount = repo.client_of(&server).mount();
    let entries = fs::read_dir(mount.path(NAME)).unwrap();
    let sizes = entries.map(|entry| entry.unwrap().metadata().unwrap().len());
    assert_eq!(sizes.sum::<u64>(), PACKAGE_LEN);
    assert!(
        bytes_when_idle(&server) < 150_000,
        "{}",
        server.bytes_sent()
    );

    read(&mount, 200);
    assert!(
        bytes_when_idle(&server) < PACKAGE_LEN / 20,
        "{}",
        server.bytes_sent()
    );
}

#[test]
fn scattered_reads_find_blocks_fetched_ahead_and_that_ends_with_the_reads() {
    let (repo, server) = served();
    let mount = repo.client_of(&server).mount();
    read_scattered(&mount);
    assert!(bytes_when_idle(&server) < PACKAGE_LEN * 9 / 10);

    let status = mount.status();
    let [ahead, used] = ["bytes_fetched_ahead", "bytes_fetched_ahead_used"]
        .map(|field| status[field].as_u64().unwrap_or_else(|| panic!("{status}")));
    assert!(used > MIB as u64 && ahead > used, "{status}");
    mount.apkg(["status"]).success().prints("ahead");
}

#[test]
fn the_flag_the_variable_and_the_file_each_turn_it_off() {
    let (repo, server) = served();
    let by_file = |client: Client| {
        fs::write(client.config(), "fetch-ahead = \"off\"\n").unwrap();
        client.mount()
    };
    let ways: [&dyn Fn(Client) -> Mount; 3] = [
        &|client| client.mount_with(["--fetch-ahead", "off"]),
        &|client| client.env("APKG_FETCH_AHEAD", "off").mount(),
        &by_file,
    ];
    for mount_with_it_off in ways {
        let mount = mount_with_it_off(repo.client_of(&server));
        server.clear_log();
        (0..4).for_each(|step| read(&mount, step * 70));
        assert!(
            bytes_when_idle(&server) < 3 * MIB as u64,
            "{}",
            server.bytes_sent()
        );
        assert_eq!(mount.status()["fetch_ahead"], false);
        assert_eq!(mount.status()["bytes_fetched_ahead"], 0);
    }
}

#[test]
fn turning_it_off_beside_a_daemon_that_has_it_on_is_not_ignored_in_silence() {
    let mount = Repo::with(["app.tool.1"]).mount();
    let run = mount.apkg(["--fetch-ahead", "off", "run", "app.tool", "--", "true"]);
    run.success().says("the running daemon fetches ahead");
}

#[test]
fn it_stays_within_the_quota() {
    let (repo, server) = served();
    let mount = repo.client_of(&server).mount_with(["--cache-size", "8M"]);
    read_scattered(&mount);
    bytes_when_idle(&server);
    assert!(disk_use(&mount.data().join("cache")) <= 8 * MIB);
}

#[test]
fn responses_that_stall_or_lie_cost_only_time() {
    let (repo, server) = served();
    let expected = snapshot(&repo.mount().path(NAME).join("."));
    for fault in [Fault::StallAfter(70_000), Fault::Corrupt] {
        let mount = repo.client_of(&server).mount_with(["--timeout", "10"]);
        (0..4).for_each(|step| read(&mount, step * 70));
        server.fail_on(".apkg", 3, fault);
        read_scattered(&mount);
        assert!(snapshot(&mount.path(NAME).join(".")) == expected);
    }
}

#[test]
fn the_tables_are_requested_without_waiting_for_the_hash_table() {
    let (repo, server) = served();
    let mount = repo.client_of(&server).mount();
    server.fail_on(".apkg", 2, Fault::Silent);
    let _reader = crate::support::Running::start(mount.program("ls").arg(mount.path(NAME)));
    crate::support::wait_until("two requests are open", || {
        server.requests_for(".apkg").len() >= 2
    });
    let requests = server.requests_for(".apkg");
    assert_ne!(requests[0].range, requests[1].range);
    server.stop();
    server.resume();
}
