//! A new version is put together from the blocks that other versions have on disk.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::support::{
    Client, Fault, Mount, Random, Repo, Scratch, Server, assert_same_tree, files_below, flip_byte,
    forge, full, noise, snapshot, wait_until,
};

const OLD: &str = "app.tool.core.1";
const NEW: &str = "app.tool.core.2";

/// Two versions behind a server. The second is published after the first has been used.
struct Versions {
    repo: Repo,
    server: Server,
    tree: Scratch,
}

impl Versions {
    /// The small files are of one size, so one that grows would move all later fragment boundaries.
    fn new() -> Self {
        let tree = Scratch::new();
        for number in 0..4000 {
            tree.write(
                format!("lib/{}/{number:04}", number / 2000),
                noise(number, 3000),
            );
        }
        tree.write("large", noise(9999, 6 << 20));
        let repo = Repo::new();
        repo.add_tree(OLD, tree.path());
        let server = repo.serve();
        Self { repo, server, tree }
    }

    fn client_with_old(&self) -> Client {
        let client = self.repo.client_of(&self.server);
        client.apkg(["install", "app.tool"]).success();
        client
    }

    /// Returns the new package's size.
    fn publish_new(&self) -> u64 {
        self.tree.write("lib/0/0001", noise(1, 9000));
        self.tree.write("lib/1/3000-added", noise(7, 5000));
        self.repo.add_tree(NEW, self.tree.path());
        self.server.clear_log();
        self.repo.package_file(NEW).metadata().unwrap().len()
    }

    #[track_caller]
    fn assert_new_is_right(&self, mount: &Mount) {
        assert_same_tree(
            NEW,
            &snapshot(&mount.path(full(NEW))),
            &snapshot(self.tree.path()),
        );
    }
}

fn segments(client: &Client) -> Vec<std::path::PathBuf> {
    let mut files = files_below(&client.data().join("cache"));
    files.retain(|file| {
        file.file_name()
            .unwrap()
            .to_string_lossy()
            .parse::<u32>()
            .is_ok_and(|n| n < 12)
    });
    files
}

#[test]
fn an_upgrade_fetches_what_changed_says_so_and_is_whole_without_the_old_version() {
    let versions = Versions::new();
    let client = versions.client_with_old();
    let size = versions.publish_new();

    let preview = client
        .apkg(["upgrade", "--dry-run", "--json"])
        .success()
        .json();
    let sent_for_preview = versions.server.bytes_sent();
    let done = client.apkg(["upgrade"]).success().prints("and reused 1");
    let sent = versions.server.bytes_sent();
    assert!(sent < size / 20, "{sent} of {size}: {done:?}");
    let announced = preview["download"].as_u64().unwrap();
    assert!(
        (sent - sent_for_preview).abs_diff(announced) < 5000,
        "{sent} {sent_for_preview} {preview}"
    );
    assert!(preview["reused"].as_u64().unwrap() > size * 9 / 10);

    client.apkg(["gc", "--keep", "1"]).success();
    assert_eq!(
        fs::read_dir(client.data().join("cache")).unwrap().count(),
        2,
        "one package, and `kept`"
    );
    versions.server.stop();
    versions.assert_new_is_right(&client.mount());
}

#[test]
fn versions_share_the_files_of_their_profiles_whatever_the_order_of_the_reads() {
    let (repo, tree, profiles) = (Repo::new(), Scratch::new(), Scratch::new());
    let mut names = Vec::from_iter((0..4000).map(|number| format!("lib/{number:04}")));
    for (name, number) in names.iter().zip(0..) {
        tree.write(name, noise(number, 3000));
    }
    let publish = |version: &str, names: &[String]| {
        let lines = names.iter().map(|name| format!("0 3000 {name}\n"));
        profiles.write("reads", String::from_iter(lines));
        let options = ["--prefetch", &profiles.arg("reads")];
        repo.pack_with(&full(version), tree.path(), &options)
            .success();
        repo.publish();
    };
    publish(OLD, &names);
    let server = repo.serve();
    let client = repo.client_of(&server);
    client.apkg(["install", "app.tool"]).success();

    tree.write("lib/0001", noise(1, 9000));
    names.reverse();
    publish(NEW, &names);
    server.clear_log();
    client.apkg(["upgrade"]).success();
    let size = repo.package_file(NEW).metadata().unwrap().len();
    assert!(
        server.bytes_sent() < size / 5,
        "{} of {size}",
        server.bytes_sent()
    );
}

#[test]
fn reads_on_the_mount_reuse_a_version_that_is_partly_cached() {
    let versions = Versions::new();
    let mount = versions.repo.client_of(&versions.server).mount();
    let large = mount.read(&format!("{OLD}/large"));
    let size = versions.publish_new();
    mount.apkg(["update"]).success();

    assert!(mount.read(&format!("{NEW}/large")) == large);
    assert!(
        versions.server.bytes_sent() < 1 << 20,
        "{}",
        versions.server.bytes_sent()
    );
    versions.assert_new_is_right(&mount);
    assert!(versions.server.bytes_sent() < size - (5 << 20));
}

#[test]
fn a_damaged_old_version_costs_only_its_damaged_blocks() {
    let versions = Versions::new();
    let client = versions.client_with_old();
    segments(&client)
        .iter()
        .step_by(4)
        .for_each(|segment| flip_byte(segment));
    let size = versions.publish_new();
    client.apkg(["upgrade"]).success();
    assert!(versions.server.bytes_sent() < size / 5);
    versions.server.stop();
    versions.assert_new_is_right(&client.mount());
}

#[test]
fn an_old_version_that_is_evicted_halfway_is_fetched_instead() {
    let versions = Versions::new();
    let mount = versions.client_with_old().mount();
    let old_segments = segments(&mount);
    versions.publish_new();
    mount.apkg(["update"]).success();
    mount.read(&format!("{NEW}/lib/1/3999"));
    for segment in old_segments {
        fs::File::create(&segment)
            .and_then(|_| fs::remove_file(&segment))
            .unwrap();
    }
    versions.assert_new_is_right(&mount);
}

#[test]
fn an_upgrade_that_is_killed_at_any_point_goes_on_later() {
    let versions = Versions::new();
    let clients: Vec<_> = (0..4).map(|_| versions.client_with_old()).collect();
    versions.publish_new();
    versions.server.fail(Fault::Slow(Duration::from_millis(5)));
    let mut random = Random(1);
    for client in clients {
        for _ in 0..4 {
            versions.server.clear_log();
            let upgrade = client.start(["upgrade"]);
            wait_until("it has begun", || !versions.server.requests().is_empty());
            std::thread::sleep(Duration::from_millis(random.below(150) as u64));
            upgrade.kill();
        }
        client.apkg(["upgrade"]).success();
        versions.assert_new_is_right(&client.repo("/nowhere").mount());
    }
}

#[test]
fn the_index_is_small_reproducible_and_optional() {
    let (versions, repo) = (Versions::new(), Repo::new());
    let pack = |out: &str, options: &[&str]| {
        let (client, tree) = (
            Client::new().env("SOURCE_DATE_EPOCH", "1"),
            versions.tree.arg(""),
        );
        let arguments = [
            "pack",
            &tree,
            "--name",
            OLD,
            "--sign",
            &repo.private_key(),
            "--out",
            out,
        ];
        let packed = client.apkg(arguments.iter().chain(options)).success();
        fs::read(client.home().join(packed.stdout.trim())).unwrap()
    };
    let (first, second, without) = (pack("a", &[]), pack("b", &[]), pack("c", &["--no-index"]));
    assert!(first == second);
    assert!(first.len() > without.len() && first.len() < without.len() + without.len() / 200);
}

/// Both versions have `index`, and differ in all their file data.
fn upgrade_with_forged_index(index: impl Fn(usize) -> (Vec<u8>, u64)) {
    let (key, repo) = (forge::Key::new(1), Scratch::new());
    let packages = [(OLD, 1), (NEW, 2)].map(|(name, seed)| {
        let tree = Scratch::new();
        tree.write("file", noise(seed, 1 << 20));
        let image = forge::image(tree.path(), &[]);
        let (index, offset) = index(image.len());
        let data = [image, index].concat();
        let package = forge::Package::with_metadata(
            &full(name),
            &data,
            &key,
            &json!({"index_offset": offset, "tables_offset": offset}),
        );
        package.write(repo.path(), &data);
        package
    });
    forge::Catalog::new(packages).write(repo.path(), &key);
    let client = Client::new().repo(repo.path()).key(key.public());
    client.apkg(["install", &full(OLD)]).success();
    let summary = client
        .apkg(["install", &full(NEW), "--json"])
        .success()
        .json();
    assert_eq!(summary["reused"], 0);
    assert!(client.mount().read(&format!("{NEW}/file")) == noise(2, 1 << 20));
}

#[test]
fn an_index_that_is_wrong_or_claims_huge_sizes_is_only_not_used() {
    let index = |start: u64, piece: u32, count: usize| {
        let entry = [&piece.to_be_bytes()[..], b"the same"].concat();
        [
            b"APKGIDX1".to_vec(),
            start.to_be_bytes().to_vec(),
            entry.repeat(count),
        ]
        .concat()
    };
    upgrade_with_forged_index(|len| (index(96, 1 << 17, 8), len as u64));
    upgrade_with_forged_index(|len| (index(96, u32::MAX, 1000), len as u64));
    upgrade_with_forged_index(|len| (index(u64::MAX, 1, 1), len as u64));
    upgrade_with_forged_index(|len| (index(96, 1, 100_000), len as u64));
    upgrade_with_forged_index(|_| (Vec::new(), 0));
    upgrade_with_forged_index(|_| (Vec::new(), u64::MAX));
}
