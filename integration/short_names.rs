//! `node`, `node@22` and `dev-vcs.git` in commands, and names that the stored catalog lacks.

use crate::support::*;

#[track_caller]
fn selected(client: &Client, name: &str) -> String {
    let info = client.apkg(["info", "--json", name]).success().json();
    let full_name = info["full_name"].as_str().unwrap();
    let suffix = format!(".{PLATFORM}");
    full_name.strip_suffix(&suffix).unwrap().to_owned()
}

fn nodes() -> Repo {
    Repo::with([
        "lang.node.core.2.9",
        "lang.node.core.22.9",
        "lang.node.core.22.10",
        "lang.node.core.22.11-rc1",
        "lang.node.core.24.0-beta.2",
        "lang.node.doc.30",
    ])
}

#[test]
fn a_short_name_means_the_newest_release_of_the_programs() {
    let client = nodes().client();
    for (name, version) in [
        ("node", "22.10"),
        ("lang.node", "22.10"),
        ("node@2", "2.9"),
        ("lang.node@22", "22.10"),
        ("lang.node.core@22.9", "22.9"),
        ("node@22.11-rc1", "22.11-rc1"),
        ("node@24", "24.0-beta.2"),
    ] {
        assert_eq!(selected(&client, name), format!("lang.node.core.{version}"));
    }
    let missing = client.apkg(["info", "node@23"]).failure();
    missing.says("lang.node.core has the versions 24.0-beta.2, 22.11-rc1");
    let misspelt = client.apkg(["info", "nod@22"]).failure();
    misspelt.says("did you mean lang.node@22?");
}

#[test]
fn the_mount_and_resolve_with_a_dot_keep_their_rules() {
    let mount = nodes().mount();
    assert!(!mount.exists("node") && !mount.exists("lang.node@22"));
    assert_eq!(mount.readlink("lang.node"), full("lang.node.doc.30"));
    let resolve = |name| mount.apkg(["resolve", name]).success();
    resolve("lang.node").prints("lang.node.doc.30");
    resolve("node").prints("lang.node.core.22.10");
}

#[test]
fn a_pin_wins_if_it_lies_within_the_version() {
    let repo = nodes();
    repo.pin("stable", "lang.node.core", "22.9");
    let client = repo.client();
    for name in ["node", "lang.node", "node@22"] {
        assert_eq!(selected(&client, name), "lang.node.core.22.9");
    }
    assert_eq!(selected(&client, "node@2"), "lang.node.core.2.9");
}

#[test]
fn a_short_name_in_two_categories_lists_both_and_an_upgrade_keeps_its_own() {
    let repo = Repo::with(["lang.node.core.22.1"]);
    let client = repo.client();
    client.apkg(["install", "node@22"]).success();
    for name in ["net.node.22.5", "lang.node.core.22.2", "lang.node.core.24"] {
        repo.add(name);
    }
    let upgraded = client.apkg(["upgrade", "node"]).success();
    upgraded.prints("+ lang.node.core.22.2");
    let refused = client.apkg(["install", "node"]).failure();
    refused.says("lang.node, net.node");

    client.apkg(["install", "net.node"]).success();
    let refused = client.apkg(["remove", "node"]).failure();
    refused.says("lang.node, net.node");
    let removed = client.apkg(["remove", "node@22"]).success();
    assert!(!removed.stdout.contains("net.node"));
}

#[test]
fn run_extract_and_verify_take_short_names() {
    let client = nodes().client();
    let ran = client.apkg(["run", "node@2", "--", "node"]);
    ran.success().prints("lang.node.core.2.9");
    client.apkg(["extract", "node@22", "out"]).success();
    client.sh("out/bin/node").prints("lang.node.core.22.10");
    client.apkg(["verify", "node"]).success();
}

#[test]
fn mirror_copies_every_version_that_a_short_name_matches() {
    let repo = nodes();
    let client = repo.client();
    let mirrored = client.apkg(["mirror", &repo.arg(), "copy", "node@22"]);
    mirrored.success().prints("packages: 3,");
}

#[test]
fn short_names_and_their_versions_are_completed() {
    let client = nodes().client();
    client.apkg(["update"]).success();
    let completing = client.clone().env("APKG_COMPLETE", "1");
    assert_eq!(completing.apkg(["install", "no"]).lines(), ["node"]);
    let versions = completing.apkg(["run", "node@22.1"]);
    assert_eq!(versions.lines(), ["node@22.10", "node@22.11-rc1"]);

    let bash = r#"source <("$APKG" completions bash)
        COMP_WORDS=("$APKG" install node @ 22.9) COMP_CWORD=4
        _apkg_with_names; echo "${COMPREPLY[@]}""#;
    let mut shell = client.program("bash");
    let completed = run(shell.env("APKG", PROGRAM).args(["-c", bash]));
    assert_eq!(completed.lines(), ["@22.9"]);
}

#[test]
fn an_unknown_name_makes_a_command_check_for_a_new_catalog() {
    let repo = Repo::with(["app.first.1"]);
    let (alone, mount) = (repo.client(), repo.mount());
    alone.apkg(["update"]).success();
    for (name, command) in [
        ("app.a.1", &["info", "app.a"][..]),
        ("app.b.1", &["install", "b"]),
        ("app.b.2", &["run", "b@2", "--", "b"]),
    ] {
        repo.add(name);
        assert!(!mount.exists(name));
        for client in [&alone, &*mount] {
            client.apkg(command).success().prints(&full(name));
        }
        assert!(mount.exists(name));
    }
}

#[test]
fn a_failed_check_is_named_with_the_unknown_name() {
    let repo = Repo::with(["app.first.1"]);
    let server = repo.serve();
    let client = repo.client_of(&server);
    client.apkg(["update"]).success();
    server.stop();
    client.apkg(["resolve", "first"]).success();
    let missing = client.apkg(["info", "second"]).failure();
    missing
        .says("no package matches")
        .says("may be out of date");
}
