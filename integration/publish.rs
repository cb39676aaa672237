//! `publish`, deltas, pins, withdrawals and key rotation, as clients come to see them.

use std::fs;
use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::support::{Client, Fault, Random, Repo, Scratch, Server, full, reference};

fn version(repo: &Repo) -> String {
    fs::read_to_string(repo.catalog_dir().join("LATEST.txt"))
        .unwrap()
        .trim()
        .to_owned()
}

fn publish(repo: &Repo) -> Value {
    let run = repo.apkg([
        "publish",
        &repo.arg(),
        "--sign",
        &repo.private_key(),
        "--json",
    ]);
    run.success().json()["platforms"][0].clone()
}

fn resolve(client: &Client, name: &str) -> String {
    client
        .apkg(["resolve", name])
        .success()
        .stdout
        .trim()
        .to_owned()
}

/// The names of the database files that an update asks for.
fn update(client: &Client, server: &Server) -> Vec<String> {
    server.clear_log();
    client.apkg(["update"]).success();
    let requests = server.requests_for(".bin").into_iter();
    let mut files: Vec<_> = requests
        .map(|request| request.path.rsplit('/').next().unwrap().to_owned())
        .collect();
    files.dedup();
    files
}

fn tree(text: &str) -> Scratch {
    let tree = Scratch::new();
    tree.write("file", text);
    tree
}

#[test]
fn the_version_rises_with_every_publish() {
    let repo = Repo::with(["a.b.1"]);
    let versions = [(); 4].map(|()| {
        repo.publish();
        version(&repo)
    });
    assert!(versions.is_sorted_by(|a, b| a < b), "{versions:?}");
}

#[test]
fn additions_and_changed_pins_arrive_by_delta_and_give_a_new_clients_catalog() {
    let repo = Repo::with(["a.b.1", "a.b.2"]);
    repo.pin("stable", "a.b", "1");
    let server = repo.serve();
    let client = repo.client_of(&server);
    let old = version(&repo);
    client.apkg(["update"]).success();

    repo.add("a.b.3");
    repo.add("a.c.1");
    repo.pin("stable", "a.b", "2");
    assert_eq!(
        update(&client, &server),
        [format!("{old}-{}.bin", version(&repo))]
    );
    assert_eq!(resolve(&client, "a.b"), full("a.b.2"));
    let everything =
        "for name in a.b a.b.1 a.b.3 a.c; do $APKG info $name --json; done; $APKG search a.";
    assert_eq!(
        client.sh(everything).success().stdout,
        repo.client_of(&server).sh(everything).success().stdout
    );
}

#[test]
fn a_client_fetches_the_whole_file_when_a_delta_fails() {
    let repo = Repo::with(["a.b.1"]);
    let server = repo.serve();
    let client = repo.client_of(&server);
    client.apkg(["update"]).success();
    for (name, fault) in [("a.b.2", Fault::Status(404)), ("a.b.3", Fault::Corrupt)] {
        let old = version(&repo);
        repo.add(name);
        let files = [
            format!("{old}-{}.bin", version(&repo)),
            format!("{}.bin", version(&repo)),
        ];
        server.fail_on(&files[0], usize::MAX, fault);
        assert_eq!(update(&client, &server), files);
        assert_eq!(resolve(&client, "a.b"), full(name));
    }
}

#[test]
fn no_delta_hides_a_withdrawal_a_rebuild_or_a_dropped_pin() {
    let changes: [fn(&Repo); 3] = [
        |repo| _ = repo.apkg(["withdraw", &repo.arg(), "a.b.2"]).success(),
        |repo| repo.pack("a.b.2", tree("rebuilt").path()),
        |repo| _ = repo.apkg(["unpin", &repo.arg(), "stable", "a.b"]).success(),
    ];
    for change in changes {
        let repo = Repo::new();
        repo.pack("a.b.1", tree("one").path());
        repo.pack("a.b.2", tree("two").path());
        repo.pin("stable", "a.b", "1");
        let before = version(&repo);
        change(&repo);
        assert_eq!(publish(&repo)["deltas"], serde_json::json!([]));
        let after = version(&repo);
        assert_eq!(publish(&repo)["deltas"], serde_json::json!([after]));
        assert!(
            !repo
                .catalog_dir()
                .join(format!("{before}-{after}.bin"))
                .exists()
        );
    }
}

#[test]
fn pins_and_withdrawals_persist_after_a_publish_and_can_be_undone() {
    let repo = Repo::with(["a.b.1.9", "a.b.1.10", "a.b.2", "a.b.3"]);
    repo.pin("stable", "a.b", "1");
    repo.withdraw("a.b.3");
    repo.add("a.c.1");
    let client = repo.client();
    assert_eq!(resolve(&client, "a.b"), full("a.b.1.10"));
    client
        .apkg(["resolve", "a.b", "--channel", "latest"])
        .prints(&full("a.b.2"));
    repo.pack_with("a.b.3", tree("again").path(), &[])
        .success()
        .says("withdraw --undo");

    repo.apkg(["unpin", &repo.arg(), "stable", "a.b"]).success();
    repo.apkg(["withdraw", "--undo", &repo.arg(), "a.b.3"])
        .success();
    repo.publish();
    client.apkg(["update"]).success();
    assert_eq!(resolve(&client, "a.b"), full("a.b.3"));
}

#[test]
fn a_pin_or_withdrawal_that_matches_nothing_is_refused() {
    let repo = Repo::with(["a.b.10", "a.b.2"]);
    repo.withdraw("a.b.2");
    let dir = repo.arg();
    for (channel, version, cause) in [
        ("stable", "1", "matches nothing"),
        ("stable", "2", "there is a.b.10"),
        ("latest", "10", "newest"),
    ] {
        repo.apkg(["pin", &dir, channel, "a.b", version])
            .failure()
            .says(cause);
    }
    repo.apkg(["unpin", &dir, "stable", "a.b"])
        .failure()
        .says("does not pin");
    repo.apkg(["withdraw", &dir, "a.b"])
        .failure()
        .says("there is a.b.10");
    repo.apkg(["withdraw", "elsewhere", "a.b.10"])
        .failure()
        .says("not a repository");

    fs::write(repo.dir().join("decisions/main.json"), r#"{"format":2}"#).unwrap();
    repo.apkg(["publish", &dir, "--sign", &repo.private_key()])
        .failure()
        .says("newer apkg");
}

#[test]
fn withdrawing_the_last_package_publishes_an_empty_catalog() {
    let repo = Repo::with(["a.b.1"]);
    let client = repo.client();
    resolve(&client, "a.b");
    repo.withdraw("a.b.1");
    client.apkg(["update"]).success();
    client.apkg(["resolve", "a.b"]).failure();
}

#[test]
fn the_build_that_was_packed_last_is_published_whatever_its_date() {
    let (repo, builder) = (Repo::new(), Client::new());
    let (first, second) = (tree("first"), tree("second"));
    for (source, epoch, text) in [
        (&first, "1000", "first"),
        (&second, "500", "second"),
        (&first, "1000", "first"),
    ] {
        let words = [
            "pack",
            &source.arg("."),
            "--name",
            "a.b.1",
            "--sign",
            &repo.private_key(),
            "--out",
            &repo.arg(),
        ];
        builder
            .clone()
            .env("SOURCE_DATE_EPOCH", epoch)
            .apkg(words)
            .success();
        repo.publish();
        repo.publish();
        assert_eq!(repo.mount().text("a.b/file"), text);
    }
}

#[test]
fn a_damaged_new_package_stops_the_release_and_an_old_one_is_not_read() {
    let repo = Repo::with(["a.old.1"]);
    let damage = |name| {
        let mut bytes = fs::read(repo.package_file(name)).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(repo.package_file(name), bytes).unwrap();
    };
    damage("a.old.1");
    repo.add("a.good.1");

    let before = version(&repo);
    repo.pack("a.new.1", tree("new").path());
    damage("a.new.1");
    let refused = repo.apkg(["publish", &repo.arg(), "--sign", &repo.private_key()]);
    refused.failure().says("a.new.1").says("block 0");
    assert_eq!(version(&repo), before);
}

#[test]
fn concurrent_publishers_wait_for_each_other() {
    let repo = Repo::new();
    let names: Vec<_> = (0..6).map(|number| format!("a.p{number}.1")).collect();
    thread::scope(|scope| {
        for name in &names {
            scope.spawn(|| repo.add(name));
        }
    });
    let client = repo.client();
    for name in &names {
        assert_eq!(resolve(&client, name), full(name));
    }
    let files = fs::read_dir(repo.catalog_dir()).unwrap().flatten();
    assert_eq!(
        files
            .filter(|file| file.file_name().len() == "YYYYMMDDhhmmss.bin".len())
            .count(),
        6
    );
}

#[test]
fn a_killed_publisher_never_leaves_half_a_release() {
    let repo = Repo::with(["a.b.0"]);
    let (client, source, mut random) = (repo.client(), tree("text"), Random(7));
    for number in 1..=20 {
        repo.pack(&format!("a.b.{number}"), source.path());
        let publisher = client.start(["publish", &repo.arg(), "--sign", &repo.private_key()]);
        thread::sleep(Duration::from_micros(random.below(30_000) as u64));
        drop(publisher);
        client.apkg(["update"]).success();
    }
    repo.publish();
    client.apkg(["update"]).success();
    assert_eq!(resolve(&client, "a.b"), full("a.b.20"));
    client
        .sh(&format!("! find {} -name '.draft-*' | grep .", repo.arg()))
        .success();
}

#[test]
fn database_and_package_keys_can_differ_and_rotate() {
    let (repo, other) = (Repo::with(["a.b.1"]), Repo::new());
    let both = repo
        .client()
        .key(format!("{},{}", repo.public_key(), other.public_key()));
    let only_old = repo.client();
    for client in [&both, &only_old] {
        client.apkg(["update"]).success();
    }
    repo.pack("a.b.2", tree("two").path());
    let publish = |allowed: &str| {
        repo.apkg([
            "publish",
            &repo.arg(),
            "--sign",
            &other.private_key(),
            "--package-key",
            allowed,
        ])
    };
    publish(&other.public_key()).failure().says("--package-key");
    publish(&repo.public_key())
        .success()
        .says("must also trust");

    both.apkg(["update"]).success();
    assert_eq!(both.mount().text("a.b/file"), "two");
    only_old.apkg(["update"]).failure().says("not trusted");
    assert_eq!(resolve(&only_old, "a.b"), full("a.b.1"));
}

#[test]
#[ignore = "needs ../shared/reference"]
fn publishing_over_the_go_tools_repository_keeps_its_pins() {
    let reference = reference("azusa");
    let repo = Repo::new();
    let copy = format!(
        "cp -r {} {1}; chmod -R u+w {1}",
        reference.join("repo").display(),
        repo.arg()
    );
    Client::new().sh(&copy).success();
    repo.add("a.b.1");
    assert_eq!(
        resolve(&repo.client(), "dev-lang.snake.core.linux.amd64"),
        "dev-lang.snake.core.3.9.18.linux.amd64"
    );
}

#[test]
fn pin_and_withdraw_say_what_happens_on_each_platform() {
    let (repo, tree) = (Repo::with(["app.tool.1"]), Scratch::new());
    tree.write("README", "for another platform");
    repo.pack_with("app.tool.1.linux.riscv64", tree.path(), &[])
        .success();
    let pinned = repo.apkg(["pin", &repo.arg(), "stable", "app.tool", "1"]);
    pinned.success().says(&full("app.tool.1"));
    let withdrawn = repo.apkg(["withdraw", &repo.arg(), "app.tool.1"]);
    withdrawn.success().says("app.tool.1.linux.riscv64 stays");
}
