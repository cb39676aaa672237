//! The four views that every mount has, and `export`.

use std::fs;

use serde_json::Value;

use super::{MountedView, names, type_of};
use crate::support::{Mount, Repo, Scratch, full, mounts_below};

fn text(mount: &Mount, path: &str) -> String {
    fs::read_to_string(mount.base().join(path)).unwrap()
}

fn history(mount: &Mount) -> Vec<(String, String)> {
    let event = |line: &str| {
        let event: Value = line.parse().unwrap();
        assert!(event["time"].as_u64().unwrap() > 1_700_000_000);
        let field = |key: &str| event[key].as_str().unwrap().to_owned();
        (field("kind"), field("package"))
    };
    text(mount, "edb/entries").lines().map(event).collect()
}

#[test]
fn the_catalog_can_be_browsed_beside_the_package_tree() {
    let repo = Repo::with(["libs.zlib.1.2.9", "libs.zlib.1.2.11"]);
    let tree = Scratch::new();
    tree.write("bin/zic", "#!/bin/sh\n");
    let about = [
        "--description",
        "Time zones",
        "--homepage",
        "https://tz.example/",
        "--license",
        "CC0",
    ];
    repo.pack_with(&full("sys-libs.tz.data.2024a"), tree.path(), &about)
        .success();
    repo.publish();
    let mount = repo.mount();
    let base = mount.base();
    assert_eq!(names(&base), ["cdb", "crod", "edb", "eix", "main"]);
    assert_eq!(mounts_below(&base).len(), 5);

    assert_eq!(
        text(&mount, "cdb/zic"),
        full("sys-libs.tz.data.2024a") + "\n"
    );
    assert_eq!(
        names(&base.join("eix/libs/zlib/versions")),
        ["1.2.11", "1.2.9"]
    );
    assert_eq!(text(&mount, "eix/libs/zlib/latest/version"), "1.2.11\n");
    let field = |name| text(&mount, &format!("eix/sys-libs/tz.data/{name}"));
    let fields = ["description", "homepage", "licenses"].map(field);
    assert_eq!(fields, ["Time zones\n", "https://tz.example/\n", "CC0\n"]);

    let zlib = format!("crod/{}", full("libs.zlib.1.2.11"));
    assert_eq!(
        text(&mount, &format!("{zlib}/full_name")),
        full("libs.zlib.1.2.11") + "\n"
    );
    assert_eq!(type_of(&base.join(zlib).join("size")), "int");
}

#[test]
fn the_views_show_an_update_when_it_returns() {
    let repo = Repo::with(["core.foobar.1.9", "core.old.1"]);
    let mount = repo.mount();
    let base = mount.base();
    assert_eq!(names(&base.join("cdb")), ["foobar", "old"]);
    assert_eq!(text(&mount, "eix/core/foobar/latest/version"), "1.9\n");
    assert!(!base.join("crod").join(full("core.foobar.1.10")).exists());

    repo.add("core.foobar.1.10");
    repo.withdraw("core.old.1");
    mount.apkg(["update"]).success();
    assert_eq!(names(&base.join("cdb")), ["foobar"]);
    let providers = ["core.foobar.1.9", "core.foobar.1.10"].map(|name| full(name) + "\n");
    assert_eq!(text(&mount, "cdb/foobar"), providers.concat());
    assert_eq!(text(&mount, "eix/core/foobar/latest/version"), "1.10\n");
    assert!(base.join("crod").join(full("core.foobar.1.10")).exists());
}

#[test]
fn the_history_follows_installs_and_removals() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    assert_eq!(history(&mount), []);
    mount.apkg(["install", "core.foobar"]).success();
    assert_eq!(history(&mount), [("install".into(), full("core.foobar.1"))]);
    mount.apkg(["remove", "core.foobar"]).success();
    assert_eq!(history(&mount)[1], ("remove".into(), full("core.foobar.1")));
}

#[test]
fn an_exported_file_shows_the_same_as_its_view() {
    let mount = Repo::with(["core.foobar.1.9", "libs.zlib.1.3_rc1"]).mount();
    mount.apkg(["install", "core.foobar"]).success();
    let daemons_client = (*mount).clone().without("APKG_REPO").without("APKG_KEY");
    for format in ["cdb", "crod", "eix", "edb"] {
        daemons_client
            .apkg(["export", format, "exported"])
            .success();
        let view = MountedView::file(&mount.home().join("exported"));
        mount
            .sh(&format!("diff -r pkg/{format} {}", view.path("").display()))
            .success();
    }
}

#[test]
fn export_needs_no_daemon_and_fetches_a_missing_catalog() {
    let client = Repo::with(["core.foobar.1"]).client();
    client.apkg(["export", "cdb", "out"]).success();
    let report = client.apkg(["inspect", "--json", "out"]).success().json();
    assert_eq!(report["commands"]["foobar"][0], full("core.foobar.1"));
    client
        .apkg(["export", "cdb", "missing/out"])
        .failure()
        .says("missing/out");
    client.apkg(["export", "zip", "out"]).exits(2);
}

#[test]
fn the_views_can_be_left_out() {
    let mount = Repo::with(["core.foobar.1"])
        .client()
        .mount_with(["--no-views"]);
    assert_eq!(names(&mount.base()), ["main"]);
}

#[test]
fn the_eix_export_has_no_character_that_xml_forbids() {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write("file", "");
    let text = "one\u{1}\u{1b}\u{7f}\ntwo\u{ffff} é";
    let about = ["--description", text, "--homepage", text, "--license", text];
    repo.pack_with(&full("core.odd.1"), tree.path(), &about)
        .success();
    repo.publish();
    let client = repo.client();
    client.apkg(["export", "eix", "out"]).success();
    let report = client.apkg(["inspect", "--json", "out"]).success().json();
    for field in ["description", "homepage", "licenses"] {
        assert_eq!(report["packages"]["core/odd"][field], "one two é");
    }
}
